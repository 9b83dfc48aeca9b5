"""Finding the columns that are sums, differences, products or ratios of others."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from privsample_ppl.tables.model.columns.features import MAX_MAGNITUDE, Feature
from privsample_ppl.tables.model.rows.steps import MAX_POWER, Formula

_NOISE = 0.005  # of the distance from a column's 5th to its 95th percentile
_TYPOS = 0.02  # the share of rows that may break a formula
_MAX_ROWS = 4000
_REMAINDERS = (np.arange(32) + 0.5) / 32


def find_formulas(
    features: Sequence[Feature],
    columns: NDArray,
    numbers: Sequence[int],
    only_sources: set[int],
    needs: dict[int, set[int]],
) -> list[Formula]:
    """Formulas among the columns `numbers`.

    Args:
        only_sources: The columns that may only be sources.
        needs: For each derived column, all that it is computed from. New formulas are added.
    """
    columns = columns[:, :: 1 + columns.shape[1] // _MAX_ROWS]
    formulas = []
    for is_product in (False, True):
        with np.errstate(all="ignore"):
            scaled = np.log(np.where(columns > 0, columns, np.nan)) if is_product else columns
        usable = [
            column
            for column in numbers
            if len(np.unique(scaled[column][~np.isnan(scaled[column])])) > 1
            and not (is_product and features[column].low < 0)
        ]
        # Later columns are computed from earlier ones. A total varies more than its parts, a
        # difference would rarely be an amount's exact zero, and a source should seldom be missing.
        usable.sort(
            key=lambda at: (
                at not in only_sources and at not in needs,
                np.isnan(columns[at]).mean() > 0.2,
                features[at].kind != "amount",
                np.nanstd(scaled[at]),
            )
        )
        free: list[int] = []
        for target in usable:
            formula = _formula(features[target], target, free, scaled, is_product)
            if formula is None:
                free.append(target)
                continue
            sources = set(formula.sources.tolist())
            sources = sources.union(*(needs.get(source, ()) for source in sources))
            if target not in only_sources | sources and target not in needs:
                for own in needs.values():
                    own |= sources if target in own else set()
                needs[target] = sources
                formulas.append(formula)
    return formulas


def _formula(
    feature: Feature, target: int, free: list[int], columns: NDArray, is_product: bool
) -> Formula | None:
    known = ~np.isnan(columns[:, ~np.isnan(columns[target])])
    sources = sorted(free, key=lambda at: -known[at].sum())
    # With few complete rows, any column would pass for a formula.
    complete = np.logical_and.accumulate(known[sources], axis=0).sum(axis=1)
    sources = sources[: int((complete >= 2 * np.arange(len(sources)) + 12).sum())]
    for _ in range(4):  # Each time with only the sources that mattered, and so with more rows.
        cells = columns[[*sources, target]]
        cells = cells[:, ~np.isnan(cells).any(axis=0)]
        fit = _close_fit(cells[:-1].T, cells[-1]) if sources else None
        if fit is None:
            return None
        weights, matters, kept = fit
        if matters.all():
            break
        sources = [source for source, keep in zip(sources, matters, strict=True) if keep]
    else:
        return None
    weights, remainders = _tidied(feature, weights, cells[:, kept], is_product)
    if np.abs(weights).max() > (MAX_POWER if is_product else MAX_MAGNITUDE):
        return None
    if np.abs(remainders).max() > MAX_MAGNITUDE:
        return None
    return Formula(np.array([target]), np.array(sources), weights, is_product, remainders)


def _close_fit(sources: NDArray, cells: NDArray) -> tuple[NDArray, NDArray, NDArray] | None:
    """The weights, which of them matter and the rows that they fit, if the fit is close."""
    spread = float(np.ptp(np.quantile(cells, [0.05, 0.95])))
    kept = np.ones(len(cells), bool)
    for _ in range(3):
        centre, mean = sources[kept].mean(axis=0), cells[kept].mean()
        scales = np.maximum(sources[kept].std(axis=0), 1 / MAX_MAGNITUDE)
        design = (sources - centre) / scales
        inverse = np.linalg.pinv(design[kept].T @ design[kept], 1e-12, hermitian=True)
        slopes = inverse @ (design[kept].T @ (cells[kept] - mean))
        residuals = cells - mean - design @ slopes
        noise = max(residuals[kept].std(), 1e-9 * cells[kept].std())
        matters = np.abs(slopes) > 5 * noise * np.sqrt(np.maximum(np.diag(inverse), 1 / kept.sum()))
        weights = slopes / scales
        # An age is a difference of years, or one less.
        rest = cells[kept] - sources[kept] @ np.round(weights * matters)
        off_by_one = spread > 10 and np.ptp(rest) == 1 and len(np.unique(rest)) == 2
        if off_by_one or 0 < noise <= max(_NOISE * spread, 2e-9 * cells[kept].std()):
            return weights, matters, kept
        sizes = np.abs(residuals - np.median(residuals))
        if np.median(sizes) >= 0.1 * spread:
            break
        kept = sizes <= np.quantile(sizes, 1 - _TYPOS, method="higher")
    return None


def _tidied(
    feature: Feature, weights: NDArray, cells: NDArray, is_product: bool
) -> tuple[NDArray, NDArray]:
    """Round weights where they fit as well, and no noise where rounding explains all of it."""

    def natural(values: NDArray) -> NDArray:
        return np.exp(np.clip(values, -700, 700)) if is_product else values

    noise = (cells[-1] - weights @ cells[:-1]).std()
    for trial in (weights.round(), weights.round(2), weights.round(4), weights):
        explained = trial @ cells[:-1]
        rest = cells[-1] - explained
        if rest.std() > 1.2 * noise + 1e-9 * cells[-1].std():
            continue
        median = float(natural(np.median(rest)))
        for constant in (round(median), float(f"{median:.3g}"), median):
            computed = natural(explained) * constant if is_product else explained + constant
            errors = np.abs(computed - natural(cells[-1]))
            if np.mean(errors > 0.501 * 10.0**-feature.decimals) <= _TYPOS:
                return trial, np.array([float(constant)])
        break
    return trial, natural(np.quantile(rest, _REMAINDERS, method="inverted_cdf"))
