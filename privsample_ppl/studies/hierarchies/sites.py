"""What can be done with a hierarchy's round without its model, and so without JAX."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from privsample_ppl.privacy.randomness import Randomness
from privsample_ppl.studies.formats import RoundRecord
from privsample_ppl.studies.hierarchies.records import SitesRecord
from privsample_ppl.studies.sphere import release_vectors

_MAX_LINE = 400  # characters of names that a round gave


class SitesSubject:
    """A hierarchy of which only the sites are known. It can release, but not suggest or plan.

    The methods are those of `Subject`.
    """

    def __init__(self, record: SitesRecord) -> None:
        self.record = record

    def check_round(self, round: RoundRecord) -> None:
        if not isinstance(round.subject, SitesRecord):
            raise ValueError(
                "Expected a study of this model; got a study of a table. Give rows, and no model."
            )
        theirs, ours = _described(round.subject), _described(self.record)
        if theirs != ours:
            raise ValueError(
                f"Expected a round about this model, with the sites {ours}; got one about "
                f"{theirs!r:.400}. Use the study's own model."
            )

    def describe(self) -> str:
        shared = [site.name for site in self.record.shared]
        return (
            f"A model's shared sites: {shared!r:.{_MAX_LINE}}\n"
            f"from your covariates and your outcomes: {list(self.record.observed)!r:.{_MAX_LINE}}"
        )

    def flat(self, round: RoundRecord, question: int) -> NDArray:
        return np.zeros(round.settings.dimension(round.questions[question].name))

    def release(
        self, round: RoundRecord, question: int, suggestions: NDArray, randomness: Randomness
    ) -> NDArray:
        return release_vectors(suggestions, round.questions[question], randomness)

    def _needs_model(self, *_: Any, **__: Any) -> Any:
        raise ValueError(
            "Expected the model that this study is about; got none. A study holds no code, so give "
            "a model file that defines `hierarchy` (in Python, the Hierarchy itself)."
        )

    read = suggest = check_size = plan = estimate = forecast = _needs_model


def _described(sites: SitesRecord) -> dict[str, Any]:
    shared = [(site.name, site.shape, site.support) for site in sites.shared]
    return {"shared": shared, "own": list(sites.own), "observed": list(sites.observed)}
