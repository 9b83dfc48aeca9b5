"""Reasons not to trust the estimate of a hierarchy."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtrc

from privsample_ppl.bayes import Hierarchy
from privsample_ppl.studies.formats import RoundState
from privsample_ppl.studies.hierarchies.matrices import log_distortion
from privsample_ppl.studies.hierarchies.pooling import Pooled
from privsample_ppl.studies.hierarchies.rehearsal import Rehearsal
from privsample_ppl.studies.hierarchies.stretch import NOTABLE

_FALSE_ALARM = 0.002  # the chance that rounds which agree are said not to
_MAX_BEND = math.log(2.5)  # of the whitening, within two standard deviations of the estimate


def doubts_of(
    hierarchy: Hierarchy, rounds: Sequence[RoundState], pooled: Pooled, draws: NDArray
) -> Iterator[str]:
    """Each doubt in words, with its remedy."""
    if not _has_settled(pooled):
        yield (
            "The centre has not settled: the rounds were too far from the estimate to measure it "
            "well. Collect more answers, or give Hierarchy a better `start`."
        )
    elif _disagree(pooled):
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
    latest_offset = pooled.evidence[-1].offset(pooled.mode)
    return bool(weights @ pooled.worth > 0.6 * weights.sum() and latest_offset < 1.5)


def _disagree(pooled: Pooled) -> bool:
    """A χ² test, on the rounds that found themselves near the truth."""
    statistic, count = 0.0, 0
    for each in pooled.evidence:
        seen, now = each.signal.offset, each.offset(pooled.mode)
        if seen < 1 and each.distortion < math.log(3):
            error = each.line_error(seen) + 0.1 * now + 0.5 * each.distortion * min(now, 1.0)
            residual = each.residual(pooled.mode)
            statistic += residual @ np.linalg.solve(each.covariance(error), residual)
            count += 1
    return count > 1 and chdtrc((count - 1) * len(pooled.mode), statistic) < _FALSE_ALARM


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
    if stretch.size > NOTABLE:
        factors = np.exp(2 * np.linalg.eigvalsh(stretch.value))
        yield (
            f"The stand-ins are unlike the clients, who have from {factors[0]:.2g} to "
            f"{factors[-1]:.2g} times their information. The intervals are corrected for that, "
            "but only roughly. Use stand-ins with the clients' numbers of rows and covariates."
        )
    elif stretch.directions_differ:
        yield (
            "The clients' scores are not spread as the stand-ins' simulated ones are. The model "
            "may not fit the clients, or the stand-ins are unlike them. The intervals are rough."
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
