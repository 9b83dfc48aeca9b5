"""What every mechanism shares: the band, its guarantee, and the front door. It imports no JAX."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeGuard

import numpy as np
from numpy.typing import ArrayLike, NDArray

from privsample_ppl.clients.kinds import as_law
from privsample_ppl.clients.law import Law
from privsample_ppl.clients.reference import Reference
from privsample_ppl.errors import whole_number
from privsample_ppl.mechanisms.advice import advise
from privsample_ppl.mechanisms.release import Release
from privsample_ppl.pools.candidates import FixedPool, Pool
from privsample_ppl.pools.releasing import release_from
from privsample_ppl.pools.sizes import MAX_POOL_SIZE, MAX_POOL_UPPER
from privsample_ppl.pools.suggestions import Suggestions
from privsample_ppl.privacy import calibration
from privsample_ppl.privacy.band import Band
from privsample_ppl.privacy.guarantee import Guarantee
from privsample_ppl.privacy.ledger import Ledger, pending_charge
from privsample_ppl.privacy.notions import Notion, ShuffledDP, check_notion
from privsample_ppl.privacy.randomness import Randomness
from privsample_ppl.progress import status
from privsample_ppl.universes import Neighborhood, Universe

METHODS = ("pool", "nuts", "slice")


@dataclass(frozen=True)
class Request:
    """The public choices of one call of `release`, once checked, and its randomness.

    Attributes:
        is_shuffled: Whether the releases are to hide among each other, or among other devices'.
        report: Is called with the number of clients that have just been served.
    """

    method: str
    pool_size: int | None
    pool: Any
    is_shuffled: bool
    num_samples: int
    randomness: Randomness
    report: Callable[[float], object]


class Drawn(NamedTuple):
    """Values of shape (client, sample, *event), and how they were made."""

    values: NDArray
    band: Band
    route: str = "pool"
    indices: NDArray | None = None  # in the public list of candidates, if there is one


class Mechanism(ABC):
    """A budget and a universe, the band that they give, and a way to draw from it.

    A subclass defines `_suggestions`. Whatever those are, a release stays inside the band.
    """

    def __init__(
        self, privacy: Notion, universe: Universe, *, num_samples: int | None = None
    ) -> None:
        """Its band is the widest that meets the budget.

        Args:
            privacy: The budget of one call of `release`, for each client.
            universe: The clients to tune for. The guarantee holds for all others too.
            num_samples: If given, a release holds this many samples of each client, on a new
                first axis. They share the budget.
        """
        if not isinstance(universe, Universe):
            raise TypeError(
                "Expected universe to be Neighborhood(reference, gamma) or "
                f"Universe(reference, c1, c2); got {universe!r}."
            )
        count = 1
        if num_samples is not None:
            count = whole_number("num_samples", num_samples, 1, calibration.MAX_SAMPLES)
        check_notion(privacy)
        universe = self._tuned(privacy, universe, count)
        setting = (privacy, universe.c1, universe.c2, count)
        self._privacy, self._universe = privacy, universe
        self._num_samples = None if num_samples is None else count
        self._guarantee = Guarantee(calibration.widest_band(*setting), count)
        self._pool_band = self.band.up_to(MAX_POOL_UPPER)
        self._reference = self._candidate_law()
        advise(privacy, universe, self._guarantee)

    def _tuned(self, privacy: Notion, universe: Universe, num_samples: int) -> Universe:
        """The universe, with a γ if it has none."""
        if isinstance(universe, Neighborhood) and universe.gamma is None:
            return universe.with_gamma(self.default_gamma(privacy, num_samples))
        return universe

    def _candidate_law(self) -> Reference:
        """The reference in the form that candidates are drawn from."""
        reference = self.universe.reference_copy
        return reference.for_shuffling() if isinstance(self.privacy, ShuffledDP) else reference

    @staticmethod
    def default_gamma(privacy: Notion, num_samples: int) -> float:
        """The γ for a `Neighborhood` without one. It spends the whole budget."""
        return calibration.far_gamma(privacy, num_samples)

    @property
    def privacy(self) -> Notion:
        """The budget that was asked for."""
        return self._privacy

    @property
    def universe(self) -> Universe:
        """The clients that the mechanism is tuned for, with any default γ filled in."""
        return self._universe

    @property
    def num_samples(self) -> int | None:
        """The length of a release's first axis, or None if it has no such axis."""
        return self._num_samples

    @property
    def guarantee(self) -> Guarantee:
        """What one call of `release` really spends, for each client."""
        return self._guarantee

    @property
    def band(self) -> Band:
        """The bounds on q/h for each sample."""
        return self._guarantee.band

    @property
    def fingerprint(self) -> str | None:
        """A public hash that its releases carry, if they can be used for an estimate."""
        return None

    def release(
        self,
        client: Any,
        method: str = "pool",
        *,
        insecure_seed: int | None = None,
        pool_size: int | None = None,
        pool: ArrayLike | None = None,
        progress: bool | None = None,
        shuffle: bool = False,
        ledger: Ledger | None = None,
        client_ids: Any = None,
    ) -> Release:
        """Draw a value that may be shared. Every call spends the budget again.

        It draws secret randomness, so it cannot run under `jit` or `vmap`. Pass a batch instead.

        Args:
            client: A distribution, an unnormalised log-density of one point, or `Samples`, as the
                mechanism needs. A batch or list of clients gets one independent release each.
            method: "pool", whose guarantee is the strongest, "nuts" or "slice". A `ShuffledDP`
                budget takes the last two only for a shuffled batch of all of its clients.
            insecure_seed: Makes the release repeatable, and so not private. For tests only.
            pool_size: Candidates in each client's fresh pool. It affects utility alone. A finite
                space is its own pool.
            pool: Your own candidates, one a row, in place of fresh pools. They must not depend on
                any client. Clients that share a pool get correlated releases.
            progress: Say what is happening, once work has taken 1.5 seconds. By default it does so
                only at a terminal or in a notebook, since progress can reveal the client.
            shuffle: Put the clients of a batch in secret random order.
            ledger: It is charged the pure ε before anything is drawn, or refuses the whole call.
            client_ids: For the ledger: each client's public id, in the batch's order. A single
                client without one uses the default account.
        """
        check_method(method)
        pool_size = _checked_pool_size(method, pool, pool_size)
        law = as_law(client)
        if law.count == 0:
            raise ValueError(f"Expected at least one client; got batch shape {law.batch_shape}.")
        self._check_hides(method, law.count if shuffle else 0)
        purpose = f"{type(self).__name__} under {type(self.privacy).__name__}"
        charge = pending_charge(ledger, client_ids, law.count, self.guarantee.epsilon, purpose)
        # Charged at the first draw, so that a client of the wrong kind or shape costs nothing.
        randomness = Randomness(insecure_seed, before_drawing=charge)
        with status(f"Releasing by {method}", progress, law.count) as task:
            request = Request(
                method=method,
                pool_size=pool_size,
                pool=pool,
                is_shuffled=shuffle or isinstance(self.privacy, ShuffledDP),
                num_samples=self.guarantee.num_samples,
                randomness=randomness,
                report=task.advance,
            )
            draw = self._draw_from_pool if method == "pool" else self._draw_by_mcmc
            drawn = draw(law, request)
        charge()  # This does nothing, unless a subclass has drawn with randomness of its own.
        order = randomness.order(law.count) if shuffle else slice(None)
        index = None
        if drawn.indices is not None:
            index = self._arranged(drawn.indices[order], law.batch_shape)
        return Release(
            self._arranged(drawn.values[order], law.batch_shape),
            self.guarantee,
            method,
            drawn.band,
            insecure_seed is not None,
            route=drawn.route,
            index=index,
            variables=self._reference.variables,
            fingerprint=self.fingerprint,
        )

    def estimate(self, releases: Any, *, progress: bool | None = None) -> Any:
        """Refused, unless this is a `PopulationMechanism`."""
        raise TypeError(
            f"The releases of {type(self).__name__} have no known likelihood, so their pull toward "
            "the reference cannot be undone. Collect them with PopulationMechanism."
        )

    def _check_hides(self, method: str, num_shuffled: int) -> None:
        """Under a shuffled budget, refuse a release that could be told from other devices'."""
        check_shuffled_method(self.privacy, method, num_shuffled)
        if self.universe.reference_copy.is_device_specific and _needs_others(
            self.privacy, num_shuffled
        ):
            raise ValueError(
                "Expected the same reference on every device under a shuffled budget; got a public "
                "posterior whose chain ran here, and would give other draws elsewhere. Send its "
                "`pool` to all devices, and make the reference by public_posterior(pool=...). For "
                "the draws of a guide, send its points, and use Samples(points)."
            )

    @abstractmethod
    def _suggestions(self, client: Law, request: Request) -> Suggestions:
        """The weights that these clients would like their candidates to have."""

    def _draw_from_pool(self, client: Law, request: Request) -> Drawn:
        suggestions = self._suggestions(client, request)
        values, index = release_from(
            self._pool(suggestions, request),
            suggestions,
            self._pool_band,
            (client.count, request.num_samples),
            request.randomness,
            request.report,
        )
        return Drawn(values, self.band, indices=index)

    def _pool(self, suggestions: Suggestions, request: Request) -> Pool:
        """The caller's candidates, or else the reference's own list, or else fresh draws."""
        if request.pool is not None:
            return FixedPool.given(request.pool, self._reference)
        whole = self._whole_list
        if whole is not None and suggestions.uses_whole_list(whole.size, request.pool_size):
            return whole
        return suggestions.fresh_pools(self._reference, request.pool_size, request.is_shuffled)

    @cached_property
    def _whole_list(self) -> FixedPool | None:
        listed = self._reference.listed()
        return None if listed is None else FixedPool.of_list(listed)

    def _draw_by_mcmc(self, client: Law, request: Request) -> Drawn:
        raise ValueError(
            f'{type(self).__name__} releases by method="pool" alone; got {request.method!r}. Leave '
            "out method, or use ClipMechanism or MixtureMechanism with a density in JAX."
        )

    def _arranged(self, values: NDArray, batch_shape: tuple[int, ...]) -> NDArray:
        """A copy with the samples first, if they have an axis, and then the batch's own axes."""
        samples = () if self.num_samples is None else (self.num_samples,)
        return np.moveaxis(values, 1, 0).reshape(samples + batch_shape + values.shape[2:]).copy()

    def __repr__(self) -> str:
        samples = "" if self.num_samples is None else f", num_samples={self.num_samples}"
        return f"{type(self).__name__}({self.privacy!r}, {self.universe!r}{samples})"


def check_method(method: str) -> None:
    """Refuse what is not the name of a method."""
    if not isinstance(method, str) or method not in METHODS:
        raise ValueError(f"Expected method to be one of {list(METHODS)}; got {method!r}.")


def check_shuffled_method(privacy: Notion, method: str, num_shuffled: int) -> None:
    """Refuse MCMC under a shuffled budget, unless this call shuffles enough clients by itself.

    Its values are rounded in a way of their own, so they could be told from other devices'.
    """
    if method != "pool" and _needs_others(privacy, num_shuffled):
        raise ValueError(
            f"Expected method 'pool' under a shuffled budget; got {method!r}, whose releases would "
            "stand out among those of other devices. Use the default method, or shuffle all "
            f"{privacy.num_clients:,} clients in this one call."
        )


def _needs_others(privacy: Notion, num_shuffled: int) -> TypeGuard[ShuffledDP]:
    """Whether the budget counts on more clients than this call shuffles."""
    return isinstance(privacy, ShuffledDP) and num_shuffled < privacy.num_clients


def _checked_pool_size(method: str, pool: Any, pool_size: int | None) -> int | None:
    if method != "pool" and (pool_size is not None or pool is not None):
        raise ValueError(f'pool and pool_size need method="pool"; got method={method!r}.')
    if pool_size is None:
        return None
    pool_size = whole_number("pool_size", pool_size, 1, MAX_POOL_SIZE)
    if pool is not None:
        raise ValueError(f"Expected pool or pool_size, not both; got pool_size={pool_size}.")
    return pool_size
