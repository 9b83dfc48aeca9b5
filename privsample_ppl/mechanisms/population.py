"""The population mechanism: releases whose likelihood the analyst knows exactly."""

import math
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from privsample_ppl import files
from privsample_ppl.clients.law import Law
from privsample_ppl.clients.points.samples import Samples
from privsample_ppl.clients.points.variables import flat, numbers
from privsample_ppl.clients.reference import Reference
from privsample_ppl.errors import UtilityWarning, real_number, warn
from privsample_ppl.mechanisms.base import Mechanism, Request
from privsample_ppl.mechanisms.release import Release
from privsample_ppl.pools.candidates import FixedPool
from privsample_ppl.pools.suggestions import Suggestions
from privsample_ppl.population import tuning
from privsample_ppl.population.fingerprint import fingerprint
from privsample_ppl.population.mechanism_file import FORMAT, StoredSpace, as_file
from privsample_ppl.population.polls import Poll
from privsample_ppl.population.received import Received, look_up
from privsample_ppl.population.space import Space
from privsample_ppl.population.suggestions import KernelSuggestions
from privsample_ppl.privacy.guarantee import rounded_up
from privsample_ppl.privacy.notions import Notion, ShuffledDP
from privsample_ppl.universes import Neighborhood, Universe

if TYPE_CHECKING:
    from privsample_ppl.population.estimate import Estimate
    from privsample_ppl.population.likelihood import Likelihood


class PopulationMechanism(Mechanism):
    """Picks one of a client's points in secret, and releases by a public law given that point.

    A release lies further from its client than the energy mechanism's. In return, `estimate`
    undoes the pull toward the reference. Clients and references are as for `EnergyMechanism`.
    The analyst sends it to the devices with `save`, and they `load` it. With NumPyro's own
    families, the same arguments give the same mechanism in either of JAX's precisions. It releases
    by the pool alone.
    """

    def _tuned(self, privacy: Notion, universe: Universe, num_samples: int) -> Universe:
        reference = _in_one_precision(universe.reference_copy, privacy)
        self._space = reference if isinstance(reference, Space) else Space(reference)
        if self._space.kernel is not None:
            self._kernel = self._space.kernel
        elif isinstance(universe, Neighborhood):
            gamma, self._kernel = tuning.tune(self._space, privacy, num_samples, universe.gamma)
            return universe.with_gamma(gamma)
        else:
            raise TypeError(
                f"Expected universe to be a Neighborhood; got {universe!r}. Use "
                "Neighborhood(reference), and this mechanism tunes its own gamma."
            )
        return universe

    @classmethod
    def load(cls, path: files.PathLike, *, max_epsilon: float | None = None) -> Self:
        """Read and check a mechanism file, and compute its band anew from the budget it states.

        Args:
            path: A local file that `save` wrote. It holds numbers and names, and no code.
            max_epsilon: Refuse a file whose releases would have a larger pure ε in all.
        """
        record = FORMAT.read(path)
        with FORMAT.blaming(path):
            universe = Neighborhood(StoredSpace(record), record.gamma)
            mechanism = cls(record.privacy.to_notion(), universe, num_samples=record.num_samples)
        check_cap(mechanism, max_epsilon, path)
        return mechanism

    def to_json(self) -> str:
        """The text of the mechanism file, which `load` reads.

        It holds the public list of candidates, and the reference's points or draws from it.
        """
        settings = self.privacy, self.num_samples, self.universe.c2
        return FORMAT.to_json(as_file(*settings, self._space, self._kernel))

    def save(self, path: files.PathLike) -> None:
        """Write the mechanism file in one step, or leave what was there."""
        files.check_output(path)
        files.write_atomically(path, self.to_json().encode())

    @cached_property
    def fingerprint(self) -> str:
        """A hash of all that the law of a release depends on. Each of its releases carries it."""
        return fingerprint(self._space, self._kernel, self.guarantee)

    def check_made(self, release: Release) -> None:
        """Refuse a release that another mechanism made."""
        if release.fingerprint == self.fingerprint:
            return
        if release.guarantee != self.guarantee:
            why = "whose band differs: it has another budget, gamma or num_samples"
        elif release.fingerprint is None:
            why = "which is not a population mechanism's"
        else:
            why = "which was made with another reference or list of candidates"
        raise ValueError(
            f"Expected releases of this mechanism; got {release!r}, {why}. Use the very mechanism "
            "that made them: `save` it, and `load` that file on both sides."
        )

    def _candidate_law(self) -> Reference:
        return self._space

    def _suggestions(self, client: Law, request: Request) -> KernelSuggestions:
        return KernelSuggestions(
            client,
            self._space,
            self._kernel,
            self._pool_band,
            request.num_samples,
            request.randomness,
        )

    def _pool(self, suggestions: Suggestions, request: Request) -> FixedPool:
        if request.pool is not None or request.pool_size is not None:
            raise ValueError(
                "PopulationMechanism releases from a list of its own, which the analyst must know. "
                "Leave out method, pool and pool_size."
            )
        return self._own_list

    @cached_property
    def _own_list(self) -> FixedPool:
        candidates = self._kernel.candidates
        values, index = self._space.values(candidates, np.arange(len(candidates)))
        return FixedPool(values, None, index)

    def estimate(self, releases: Any, *, progress: bool | None = None) -> "Estimate":
        """The population of the clients that made these releases, with intervals.

        Args:
            releases: A `Release`, an array of released values, or a list of those. Those that are
                known to come from another mechanism are refused.
            progress: Say what is happening, on standard error, if it takes long.
        """
        from privsample_ppl.population.estimate import Estimate

        received = self._received(releases)
        received.check_any()
        poll = Poll.of_kernel(self._kernel, self._pool_band, received.indices)
        seen = np.flatnonzero(poll.counts)
        return Estimate(
            self._space,
            [poll],
            self.guarantee.num_samples,
            released=(self._kernel.candidates[seen], poll.counts[seen] / len(received.indices)),
            left_out=+received.left_out,
            doubts=list(received.doubts()),
            progress=progress,
        )

    def likelihood(self, releases: Any, rows: Any = None) -> "Likelihood":
        """The exact likelihood of these releases, in JAX, for weights on `rows`.

        Args:
            releases: As for `estimate`.
            rows: Points that the population may hold, one along the first axis. By default, 2,048
                draws from the reference.
        """
        from privsample_ppl.population.likelihood import Likelihood

        if rows is not None:
            given = rows if isinstance(rows, Samples) else Samples(rows)
            rows = flat(self._space.aligned_samples(given)).astype(float)
        received = self._received(releases)
        return Likelihood(self._space, self._kernel, self._pool_band, received, rows)

    def _received(self, releases: Any) -> Received:
        if isinstance(releases, Received):
            return releases
        shape, parts, num_malformed = self._space.event_shape, [], 0
        for each in releases if isinstance(releases, list | tuple) else [releases]:
            if isinstance(each, Release):
                self.check_made(each)
            try:
                values = numbers("releases", [each.value if isinstance(each, Release) else each])
            except (TypeError, ValueError):
                values = np.empty(0)
            if values.size and values.shape[values.ndim - len(shape) :] == shape:
                parts.append(values.reshape(-1, math.prod(shape)))
            else:
                num_malformed += 1
        indices, left_out = look_up(self._kernel, parts)
        left_out[f"are not numbers of shape {shape}"] = num_malformed
        return Received(indices[indices >= 0], left_out)


def check_cap(mechanism: Mechanism, max_epsilon: float | None, path: files.PathLike) -> None:
    """Refuse the mechanism of a file if it spends a larger pure ε than the device allows."""
    cap = math.inf if max_epsilon is None else real_number("max_epsilon", max_epsilon, 0)
    if mechanism.guarantee.epsilon > cap:
        raise ValueError(
            f"Expected a mechanism with pure ε of at most {cap:g}; got {path}, which asks for "
            f"{mechanism.privacy!r} and spends ε = {rounded_up(mechanism.guarantee.epsilon)}. "
            "Ask for a file with a smaller budget, or raise the cap."
        )


def _in_one_precision(reference: Reference, privacy: Notion) -> Reference:
    """A NumPyro reference draws in float32, so that all processes make one list."""
    if not reference.is_in_jax:
        return reference
    from privsample_ppl.clients.adapters.single_precision import in_single_precision

    fixed = in_single_precision(reference)
    if fixed.is_double and isinstance(privacy, ShuffledDP):
        warn(
            "This reference needs float64, so a device in float32 would make another mechanism of "
            "it, and stand out. `save` this one, and let every device `load` it.",
            UtilityWarning,
        )
    return fixed
