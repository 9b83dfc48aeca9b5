"""The energy mechanism: the law in the band that is closest to a client's points."""

from collections.abc import Callable
from typing import Any, NoReturn

from numpy.typing import ArrayLike, NDArray

from privsample_ppl.clients.law import Law
from privsample_ppl.clients.points.metric import GivenMetric
from privsample_ppl.mechanisms.base import Mechanism, Request
from privsample_ppl.pools.energy_suggestions import EnergySolvers, EnergySuggestions
from privsample_ppl.privacy import calibration
from privsample_ppl.privacy.notions import Notion
from privsample_ppl.universes import Universe

_ROOMY_GAMMA = 4096  # past which a larger pool costs much and gains little


class EnergyMechanism(Mechanism):
    """Releases from the law in the band that is closest to the client in energy distance.

    Neither the client nor the reference needs a density. A client is `Samples`, a distribution
    that can be sampled, or a list of those. It releases by the pool alone, and `pool` may be
    `Samples`.

    Args:
        privacy: The budget of one call of `release`, for each client.
        universe: Its reference is anything that can be sampled.
        num_samples: If given, a release holds this many samples of each client, on a new first
            axis. They share the budget.
        metric: Maps points, one along the first axis, to embeddings whose Euclidean distances
            count. "cosine" compares directions alone, which suits the embeddings of texts and
            images. By default points are whitened by the reference.
    """

    def __init__(
        self,
        privacy: Notion,
        universe: Universe,
        *,
        num_samples: int | None = None,
        metric: Callable[[NDArray], ArrayLike] | str | None = None,
    ) -> None:
        super().__init__(privacy, universe, num_samples=num_samples)
        reference = self._reference
        embed = reference.embed if metric is None else GivenMetric(metric, reference.typical()[0])
        self._solvers = EnergySolvers(self._pool_band, embed)

    @staticmethod
    def default_gamma(privacy: Notion, num_samples: int) -> float:
        """The least γ that spends the budget, to the power 1.5: for one sample, e^(3ε/4).

        The reference's share of the releases costs only its square in energy distance. So this
        mechanism does best with more of that share than the clip, and a narrower top.
        """
        least = calibration.default_gamma(privacy, num_samples, calibration.MAX_GAMMA) / 2
        return float(f"{max(2, min(least**1.5, max(_ROOMY_GAMMA, 2 * least))):.3g}")

    @property
    def mixing_weight(self) -> NoReturn:
        """Refused: nothing is mixed."""
        raise AttributeError(
            "EnergyMechanism has no mixing_weight; ClipMechanism and MixtureMechanism have one. "
            "The share of releases that are plain draws from the reference is band.lower."
        )

    def distribution(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Refused: a release of this mechanism has no density to compute."""
        raise TypeError(
            "EnergyMechanism has no private density. ClipMechanism and MixtureMechanism have one. "
            "To see this mechanism's law, release a list of copies of a made-up client."
        )

    def worst_case_risk(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Refused: this mechanism bounds no f-divergence."""
        raise TypeError(
            "EnergyMechanism minimises a distance, and bounds no f-divergence. ClipMechanism and "
            "MixtureMechanism have a worst_case_risk."
        )

    def _suggestions(self, client: Law, request: Request) -> EnergySuggestions:
        return EnergySuggestions(client, self._reference, self._solvers, request.randomness)
