"""What the analyst gets from a study of a hierarchy."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from numpy.typing import NDArray
from numpyro import handlers
from numpyro.distributions import Distribution

from privsample_ppl.bayes import Hierarchy, Model
from privsample_ppl.bayes.program import Program
from privsample_ppl.errors import positive_number, real_number

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_NUM_CHAINS = 4  # for ArviZ, whose summaries want several. All the draws are independent.
_MAX_PANELS = 60


class SharedEstimate:
    """The posterior of a hierarchy's shared sites. Get one from a `Study`. It spends no budget.

    Attributes:
        draws: For each shared site, independent draws along the first axis.
        num_answers: How many answers it rests on.
        doubts: Reasons not to trust it, in words. Each was given as a warning.
    """

    def __init__(
        self, hierarchy: Hierarchy, draws: NDArray, num_answers: int, doubts: Sequence[str]
    ) -> None:
        self._hierarchy, self._middle = hierarchy, np.median(draws, axis=0)
        self.draws = hierarchy.prior.sites(draws)
        self.num_answers, self.doubts = num_answers, tuple(doubts)

    def summary(self, level: float = 0.9) -> "pd.DataFrame":
        """Each shared number's mean, standard deviation, and central interval at this level."""
        import pandas as pd

        tail = (1 - positive_number("level", real_number("level", level, 0, 1))) / 2
        rows = {
            label: (values.mean(), values.std(), *np.quantile(values, [tail, 1 - tail]))
            for label, values in _by_number(self.draws).items()
        }
        return pd.DataFrame.from_dict(rows, "index", columns=["mean", "sd", "low", "high"])

    def plot(
        self, figure: "Figure | None" = None, *, beside: Mapping[str, Any] | None = None
    ) -> "Figure":
        """A histogram of each shared number.

        Args:
            figure: An empty figure to draw in. By default a new one.
            beside: Other draws of the same sites to compare with, as from `MCMC.get_samples`.
        """
        views = {"private": _by_number(self.draws)}
        if beside is not None:
            views["other"] = _by_number(
                {name: beside[name] for name in self.draws if name in beside}
            )
        # The fixed entries of a Cholesky factor have nothing to show.
        labels = [label for label, values in views["private"].items() if np.ptp(values)][
            :_MAX_PANELS
        ]
        across = min(len(labels), 3 if len(labels) <= 9 else 6)
        down = math.ceil(len(labels) / across)
        if figure is None:
            from matplotlib import pyplot  # A notebook shows only the figures that it has made.

            figure = pyplot.figure(layout="constrained")
        figure.set_size_inches(max(4.0, 2.8 * across), 1.9 * down + 0.4)
        for index, label in enumerate(labels):
            axes = figure.add_subplot(down, across, index + 1)
            for name, view in views.items():
                if label in view:
                    axes.hist(
                        view[label], 30, density=True, alpha=0.6, histtype="stepfilled", label=name
                    )
            axes.set_title(label[:40], parse_math=False)
            axes.set_yticks([])
            axes.locator_params(axis="x", nbins=4)
        if beside is not None:
            figure.legend(
                *figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=2
            )
        return figure

    def to_arviz(self) -> Any:
        """The draws, by site, as the group `posterior` in the container of the installed ArviZ."""
        from privsample_ppl.arviz_bridge import as_data

        posterior = {
            name: values.reshape(_NUM_CHAINS, -1, *values.shape[1:])
            for name, values in self.draws.items()
        }
        return as_data({"posterior": posterior}, {"doubts": " ".join(self.doubts)})

    def model(self, **covariates: Any) -> Model:
        """One client's model, with the shared sites fixed at their medians and its own left.

        Its `posterior` makes a later client, for the reference that `reference` gives.

        Args:
            **covariates: Public ones, if the own sites' law needs any. By default a stand-in's.
        """
        observed = self._hierarchy.joint.observed
        return Model(self._conditioned, observed=observed, **self._covariates(covariates))

    def reference(self, **covariates: Any) -> Distribution:
        """The population's law of a client's own sites, for `ps.Neighborhood`. It is public.

        Continuous own sites form one flat vector, as in `model`. A single discrete one is itself.

        Args:
            **covariates: Public ones, if that law needs any. By default a stand-in's.
        """
        layout = self._hierarchy.layout
        if not layout.discrete and not layout.own_free:
            raise ValueError("Expected a model with own sites; got only shared and observed ones.")
        if not layout.discrete:
            return self.model(**covariates).prior()
        if len(layout.discrete) != 1 or layout.own_free:
            own = [name for name, _ in (*layout.own_free, *layout.discrete)]
            raise ValueError(
                f"Expected continuous own sites, or a single discrete one; got {own}. Draw them "
                "with numpyro.infer.Predictive from `draws`, and pass those as ps.Samples."
            )
        program = Program(self._conditioned, kwargs=self._covariates(covariates))
        law = program.run(lambda _: None, jax.random.key(0)).latent[layout.discrete[0][0]]["fn"]
        return law.to_event() if law.batch_shape else law

    @functools.cached_property
    def _conditioned(self) -> Any:
        sites = self._hierarchy.prior.sites(self._middle[None])
        return handlers.condition(
            self._hierarchy.joint.model, {name: sites[name][0] for name in sites}
        )

    def _covariates(self, given: Mapping[str, Any]) -> dict[str, Any]:
        stand_ins = self._hierarchy.stand_ins
        arrays, constants = stand_ins.separate({**stand_ins.longest, **given})
        return {**arrays, **dict(constants)}

    def __repr__(self) -> str:
        return (
            f"SharedEstimate({self._hierarchy.shapes}, from {self.num_answers:,} answers, "
            f"{len(self.doubts)} doubts)"
        )


def _by_number(sites: Mapping[str, Any]) -> dict[str, NDArray]:
    """The draws of each number in these sites, under a label such as `slopes[2]`."""
    numbers = {}
    for name, values in sites.items():
        for index in np.ndindex(np.shape(values)[1:]):
            label = f"{name}[{', '.join(map(str, index))}]" if index else name
            numbers[label] = np.asarray(values)[(slice(None), *index)]
    return numbers
