"""Divergences where no grid reaches, from draws of the reference and of the client.

Half of the points come from each, so their density is m = (h + p)/2. Then p/m ≤ 2 and
q/m ≤ 2·upper in any dimension, and an integrand is bounded wherever f(t)/(1 + t) is. Where
`upper` is so large that q can lie far from both, tempered particles fill the way between.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from privsample_ppl.diagnostics.exact.integrands import NO_MASS, Divergence, Integrand
from privsample_ppl.diagnostics.exact.numpy_densities import Pair
from privsample_ppl.diagnostics.exact.numpy_solver import Clip, Logs, Masses
from privsample_ppl.mcmc.tempering.ladder import NUM_RUNS

DEFAULT_POINTS = 2**16
_GROUPS = 32  # The jackknife leaves out one group of points at a time.


class Sample:
    """An importance sample, on which any divergence of a client from its law can be estimated.

    A client that cannot be sampled gets the reference's draws alone. With `max_nats`, particles
    that are tempered that far replace the reference's draws.
    """

    def __init__(
        self, pair: Pair, num_points: int | None, seed: int, max_nats: float | None = None
    ) -> None:
        pilot = pair.client.draws(seed, 1, 0)
        self._pair, self._leaks, self._is_mixed = pair, pair.leaks(pilot), pilot is not None
        self._falls_short = False
        if max_nats is None:
            self._logs, log_proposal = self._plain(num_points, seed, pilot)
            self._groups = np.arange(len(log_proposal)) % _GROUPS
        else:
            self._logs, log_proposal, self._groups = self._tempered(num_points, seed, max_nats)
        self._log_volume = -log_proposal
        self._masses = pair.clip.masses(self._logs, self._log_volume)
        if self._masses.client_total == -math.inf:
            raise ValueError(NO_MASS)

    def integrate(self, terms: Integrand) -> Divergence:
        """The divergence with this integrand."""
        values = terms(self._masses.client, self._masses.private)
        value = float(values.sum())
        if self._leaks:  # Mass too small to be drawn can still make the divergence infinite.
            value += float(terms(np.array([-700.0]), np.array([-np.inf]))[0])
        if value == math.inf:
            return Divergence(value, 0.0, "monte_carlo", False)
        spread = self._error(self._pair.clip, lambda own: terms(own.client, own.private).sum())
        # A region with the mass of one point may have been missed altogether.
        error = math.hypot(spread, 1 / len(values))
        heavy = self._falls_short or self._has_heavy_tails(values) or not math.isfinite(error)
        return Divergence(max(value, 0.0), error, "monte_carlo", heavy)

    def estimate(self, clip: Clip, figures: Callable[[Masses], Any]) -> tuple[NDArray, NDArray]:
        """Estimate `figures` for the law that `clip` gives, and their standard errors."""
        masses = clip.masses(self._logs, self._log_volume)
        return np.array(figures(masses)), self._error(clip, figures)

    def _error(self, clip: Clip, figures: Callable[[Masses], Any]) -> Any:
        """The jackknife's standard error. It solves for the scale anew, to count its error too."""
        rest = []
        for group in np.unique(self._groups):
            kept = self._groups != group
            logs = Logs(*(values[kept] for values in self._logs))
            rest.append(figures(clip.masses(logs, self._log_volume[kept])))
        with np.errstate(over="ignore", invalid="ignore"):
            return np.std(rest, axis=0) * math.sqrt(len(rest) - 1)

    def _plain(
        self, num_points: int | None, seed: int, pilot: NDArray | None
    ) -> tuple[Logs, NDArray]:
        """The points' log-densities, and that of the law that they were drawn from."""
        pair, parts = self._pair, []
        count = (num_points or DEFAULT_POINTS) // (1 + self._is_mixed) // _GROUPS * _GROUPS
        for block, start in enumerate(range(0, count, pair.reference.block)):
            parts.append(pair.logs(pair.reference_draws(seed, 0, block)[: count - start]))
            draws = pair.client.draws(seed, 1, block) if block else pilot
            if draws is not None:
                parts.append(pair.logs(draws[: count - start]))
        logs = _joined(parts)
        return logs, np.logaddexp(logs.reference, logs.client) if self._is_mixed else logs.reference

    def _tempered(
        self, num_points: int | None, seed: int, max_nats: float
    ) -> tuple[Logs, NDArray, NDArray]:
        """Like `_plain`, for tempered particles, and with the run that each point came from."""
        pair, parts, log_proposals = self._pair, [], []
        ladder = pair.source.ladder(pair.reference, max_nats if self._is_mixed else math.inf, seed)
        self._falls_short = not (self._is_mixed or ladder.reaches_client)
        for number, rungs in enumerate(ladder.runs(max(NUM_RUNS, (num_points or 0) // 2**13))):
            draws = pair.client.draws(seed, 1, number)
            points = [rungs.particles.values, *([] if draws is None else [draws])]
            parts.append(logs := _joined(list(map(pair.logs, points))))
            log_proposal = logs.reference + rungs.log_cover(logs.ratio)
            if draws is not None:
                log_proposal = np.logaddexp(log_proposal, logs.client + math.log(len(draws)))
            log_proposals.append(log_proposal)
        groups = np.repeat(np.arange(len(parts)), list(map(len, log_proposals)))
        return _joined(parts), np.concatenate(log_proposals), groups

    def _has_heavy_tails(self, values: NDArray) -> bool:
        count = len(values)
        client, private = np.exp(self._masses.client), np.exp(self._masses.private)
        if not self._is_mixed and _is_heavy(count * client):
            return True
        # Large masses of q are no danger: the band bounds them, and the scale fixes their sum.
        return _is_heavy(np.abs(values) / np.maximum(client + private, 1 / count))


def _joined(parts: list[Logs]) -> Logs:
    return Logs(*map(np.concatenate, zip(*parts, strict=True)))


def _is_heavy(sizes: NDArray) -> bool:
    """Whether large values occur, and Hill's estimate of their tail gives them no variance."""
    tail = np.sort(sizes)[-math.isqrt(len(sizes)) :]
    if tail[-1] <= 10:
        return False
    return bool(tail[0] == 0 or np.mean(np.log(tail) - np.log(tail[0])) > 0.5)
