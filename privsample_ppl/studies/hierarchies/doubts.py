"""Reasons not to trust the estimate of a hierarchy."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtrc

from privsample_ppl.bayes import Hierarchy
from privsample_ppl.studies.formats import RoundState
from privsample_ppl.studies.hierarchies.matrices import inverse_root, log_distortion
from privsample_ppl.studies.hierarchies.pooling import Pooled
from privsample_ppl.studies.hierarchies.rehearsal import Rehearsal
from privsample_ppl.studies.hierarchies.stretch import slope_factor

_FALSE_ALARM = 0.004  # the chance that rounds which agree are said not to
_MAX_BEND = math.log(1.8)  # of the whitening, within two standard deviations of the estimate


def doubts_of(
    hierarchy: Hierarchy, rounds: Sequence[RoundState], pooled: Pooled, draws: NDArray
) -> Iterator[str]:
    """Each doubt in words, with its remedy."""
    if not _has_settled(pooled):
        yield (
            "The centre has not settled: the rounds were too far from the estimate to measure it "
            "well. Collect more answers, or give Hierarchy a better `start`."
        )
    if _disagree(pooled):
        yield (
            "The rounds disagree by more than their noise. Earlier and later clients may differ, "
            "or the model may fit them badly."
        )
    if (unidentified := _unidentified(hierarchy, pooled, draws)).any():
        yield (
            f"The releases do not identify a direction in {hierarchy.names_of(unidentified)}: "
            "there the estimate is mostly the prior. Simplify the model, or ask more clients."
        )
    elif (bent := _bent(hierarchy, rounds, draws)).any():
        yield (
            f"The releases identify {hierarchy.names_of(bent)} only weakly: the model changes much "
            "within the intervals, which are then rough. Ask more clients, or raise ε."
        )
    yield from _doubts_of_slope(pooled, rounds[-1])


def _has_settled(pooled: Pooled) -> bool:
    """Whether the error of the rounds' lines is small beside the noise of their answers."""
    counts = np.array([each.count for each in pooled.evidence])
    weights = pooled.worth * counts
    latest = pooled.evidence[-1]
    if latest.signal.is_search or latest.signal.is_far or latest.offset(pooled.mode) > 1.5:
        return False
    return bool(weights @ pooled.worth > 0.6 * weights.sum())


def _disagree(pooled: Pooled) -> bool:
    """χ² tests of all rounds together, and of those before against those after each break.

    A round takes part if it lies near the estimate, or if its own answers say that it should.
    """
    size, lines = len(pooled.mode), []
    from_offset = np.linalg.inv(pooled.evidence[-1].to_offset)
    for each in pooled.evidence:
        offset = each.offset(pooled.mode)
        if (offset < 1 or each.signal.is_near) and each.distortion < math.log(3):
            error = min(
                each.line_error(offset), 0.15 * offset + 0.5 * each.distortion * min(offset, 1)
            )
            line = np.c_[each.slope @ each.to_offset @ from_offset, each.residual(pooled.mode)]
            lines.append(inverse_root(each.covariance(error)) @ line)
    if len(lines) < 2:
        return False

    def misfit(some: list[NDArray]) -> float:
        rows = np.concatenate(some)
        fit = np.linalg.lstsq(rows[:, :-1], rows[:, -1], rcond=1e-6)[0]
        return float(np.sum((rows[:, -1] - rows[:, :-1] @ fit) ** 2))

    whole, num_breaks = misfit(lines), len(lines) - 1
    gain = max(whole - misfit(lines[:cut]) - misfit(lines[cut:]) for cut in range(1, len(lines)))
    chance = min(chdtrc(num_breaks * size, whole), num_breaks * chdtrc(size, max(gain, 0.0)))
    return chance < _FALSE_ALARM / 2


def _unidentified(hierarchy: Hierarchy, pooled: Pooled, draws: NDArray) -> NDArray:
    """The numbers that take part in a direction on which the prior says more than the releases."""
    covariance = np.atleast_2d(np.cov(draws.T))
    sizes = np.sqrt(np.diagonal(covariance))
    root = np.linalg.cholesky(covariance / np.outer(sizes, sizes) + 1e-12 * np.eye(len(sizes)))
    scaled = pooled.likelihood.precision * np.outer(sizes, sizes)
    shares, directions = np.linalg.eigh(root.T @ scaled @ root)
    # Each number's share of variance that lies along those directions.
    return np.sum((root @ directions[:, shares < 0.4]) ** 2, axis=1) > 0.2


def _bent(hierarchy: Hierarchy, rounds: Sequence[RoundState], draws: NDArray) -> NDArray:
    """The numbers along whose interval the slope changes too much for one line to serve.

    It tries the least certain number, and the least certain of the transformed ones.
    """
    covariance, middle = np.atleast_2d(np.cov(draws.T)), np.median(draws, axis=0)
    sizes, is_bent = np.sqrt(np.diagonal(covariance)), np.zeros(len(middle), bool)
    count = sum(state.num_answers for state in rounds)
    for index in {np.argmax(sizes), np.argmax(sizes * hierarchy.prior.is_transformed)}:
        step = 2 * covariance[index] / sizes[index]
        low, high = (Rehearsal.at(hierarchy, middle + side * step, count) for side in (-1, 1))
        is_bent[index] = log_distortion(low.whitening, high.whitening) > 2 * _MAX_BEND
    return is_bent


def _doubts_of_slope(pooled: Pooled, latest: RoundState) -> Iterator[str]:
    stretch = pooled.stretch
    factors = np.linalg.eigvalsh(slope_factor(stretch.value, 0 * stretch.value))
    if stretch.is_notable and factors[-1] < 0.2:
        yield (
            "Most answers look like pure noise: their clients have no rows, or data that do not "
            "fit the model's arguments. Try `Hierarchy.check` on a client."
        )
    elif stretch.is_notable:
        yield (
            f"The stand-ins are unlike the clients, whose answers follow the truth from "
            f"{factors[0]:.2g} to {factors[-1]:.2g} times as strongly. The intervals are corrected "
            "for that, but only roughly. Use stand-ins with the clients' rows and covariates."
        )
    elif stretch.directions_differ:
        yield (
            "The clients' scores are not spread as simulated ones are, so the estimate may be off. "
            "The model may not fit, a covariate may hold earlier outcomes, or the stand-ins may be "
            "unlike the clients."
        )
    elif stretch.resolution > 1:
        yield (
            "The answers are too few to check the stand-ins. The intervals hold only if those are "
            "like the clients."
        )
    if latest.notes.slope_noise > 0.15:
        yield (
            "A client's own sites are integrated out only crudely, so the widths of the intervals "
            "are rough. Sum out or reparameterise some of them in the model."
        )
