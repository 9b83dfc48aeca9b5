"""Finding the rules that every public row obeys: lookups, one-hot groups, orders and clashes.

`columns` holds one working column along its first axis, with NaN for what is not known, and
`owners` the client of each row. Evidence is counted in clients, whose rows repeat each other.
"""

import itertools
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from privsample_ppl.tables.model.columns.features import MAX_LEVELS
from privsample_ppl.tables.model.rows.sampler import MAX_RULES
from privsample_ppl.tables.model.rows.steps import Lookup

# A rule must hold by chance with a probability below e^−bar. A survey's bar is far higher: a rule
# that is wrong there sets a share to 0, and its volunteers are no random sample of the population.
USUAL_BAR, SURVEY_BAR = 5.0, 40.0
_NEW_VALUES = 1 / 3  # In a closed column, a smaller share of clients hold a value of their own.


def holders(cells: NDArray, owners: NDArray) -> NDArray:
    """For each distinct value, the number of clients that hold it."""
    known = np.isfinite(cells)
    codes, clients = np.unique(cells[known], return_inverse=True)[1], owners.max() + 1
    return np.bincount(np.unique(codes * clients + owners[known]) // clients)


def is_closed(cells: NDArray, owners: NDArray) -> bool:
    """Whether a new client would mostly bring a known value, by Good and Turing's estimate."""
    counts = holders(cells, owners)
    return len(counts) <= MAX_LEVELS and (counts == 1).sum() < _NEW_VALUES * counts.sum()


def find_lookups(
    columns: NDArray, owners: NDArray, sources: Sequence[int], targets: Sequence[int], bar: float
) -> list[Lookup]:
    """The targets that one source decides. No source is itself looked up."""
    lookups: dict[int, Lookup] = {}
    counts = {source: holders(columns[source], owners) for source in sources}
    tried = set()
    for source in sorted(sources, key=lambda each: -len(counts[each])):
        if source in lookups or len(counts[source]) < 2:
            continue
        known = np.flatnonzero(~np.isnan(columns[source]))
        keys, codes = np.unique(columns[source, known], return_inverse=True)
        tried.add(source)
        for target in sorted(set(targets) - tried - set(lookups)):
            cells, values = columns[target, known], np.full(len(keys), np.nan)
            seen = ~np.isnan(cells)
            values[codes[seen]] = cells[seen]
            if np.isnan(values).any() or (values[codes[seen]] != cells[seen]).any():
                continue
            _, outcome_of, repeats = np.unique(values, return_inverse=True, return_counts=True)
            shares = np.bincount(outcome_of, counts[source]) / counts[source].sum()
            surprise = -np.log(shares @ shares) * (counts[source].sum() - len(keys)) * seen.mean()
            is_dummy = len(repeats) == 2 and counts[source][repeats[outcome_of] == 1].any()
            if surprise >= bar or (is_dummy and len(keys) < 50 and bar == USUAL_BAR):
                lookups[target] = Lookup(np.array([target]), np.array([source]), keys, values)
    return list(lookups.values())


def find_one_hots(columns: NDArray, flags: Sequence[int], bar: float) -> list[list[int]]:
    """Sets of 0/1 columns of which no row has two, the most telling first."""
    ones = (columns[list(flags)] == 1).astype(float)
    apart, shares = ones @ ones.T == 0, ones.mean(axis=1)
    left, groups = np.argsort(-shares, kind="stable").tolist(), []

    def grown(seed: int) -> list[int]:
        members, fits = [seed], apart[seed].copy()
        for other in left:
            if fits[other]:
                members.append(other)
                fits &= apart[other]
        return members

    def expected_overlaps(members: list[int]) -> float:
        own = shares[members]
        return columns.shape[1] * (own.sum() ** 2 - own @ own) / 2

    while left and expected_overlaps(best := max(map(grown, left), key=expected_overlaps)) >= 2:
        left = [each for each in left if each not in best]
        if bar > USUAL_BAR:
            best = _beyond_chance(best, ones, bar)
        if len(best) > 1:
            groups.append(sorted(flags[member] for member in best))
    return groups


def _beyond_chance(members: list[int], ones: NDArray, bar: float) -> list[int]:
    """The members of a group that would have met the others, if they could."""
    counts, num_rows = ones[members].sum(axis=1), ones.shape[1]
    overlaps = counts * (counts.sum() - counts) / num_rows
    if counts.sum() == num_rows:  # Nor is any row without one, which doubles the evidence.
        return members if overlaps.sum() >= bar else []
    return [member for member, own in zip(members, overlaps, strict=True) if own >= bar]


def find_orders(columns: NDArray, owners: NDArray, numbers: Sequence[int], bar: float) -> NDArray:
    """Pairs of numbers of which the first never exceeds the second, though it easily could."""
    found = []
    for first, second in itertools.permutations(numbers, 2):
        if (columns[first] > columns[second]).any():
            continue
        known = ~np.isnan(columns[first] + columns[second])
        below = np.sort(columns[second, known]).searchsorted(columns[first, known]).sum()
        surprise = below / max(known.sum(), 1) ** 2 * len(np.unique(owners[known]))
        if surprise >= bar:
            found.append((-surprise, first, second))
    return np.array([pair for _, *pair in sorted(found)[:MAX_RULES]], np.intp).reshape(-1, 2)


def find_clashes(
    columns: NDArray, owners: NDArray, groups: Sequence[Sequence[int]], bar: float
) -> tuple[NDArray, NDArray]:
    """Pairs of columns, and of their cells, that never meet though many clients hold each.

    Columns of one group are drawn together, and so are not compared.
    """
    column_of, values, group_of = [], [], []
    clients = len(np.unique(owners))
    for number, group in enumerate(groups):
        for column in group:
            cells = columns[column]
            common = np.unique(cells[~np.isnan(cells)])[holders(cells, owners) >= 2 * USUAL_BAR]
            column_of += [column] * len(common)
            values += common.tolist()
            group_of += [number] * len(common)
    ones = (columns[column_of] == np.array(values)[:, None]).astype(np.float32)
    # How often each cell stands beside any known cell of the other's column.
    beside = ones @ (~np.isnan(columns)).astype(np.float32).T
    expected = beside[:, column_of] * ones.mean(axis=1) * clients / len(owners)
    expected = np.minimum(expected, expected.T)
    # Many pairs are tried, so each needs more evidence than a single rule would.
    likely = expected >= bar + np.log1p(len(column_of))
    pairs = np.argwhere(likely & (ones @ ones.T == 0) & np.less.outer(group_of, group_of))
    pairs = pairs[np.argsort(-expected[*pairs.T], kind="stable")[:MAX_RULES]]
    return np.array(column_of, np.intp)[pairs], np.array(values)[pairs]
