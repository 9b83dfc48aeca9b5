"""Growing a round's trees, and the account of information that steers them."""

import numpy as np
import pytest

from privsample_ppl.privacy.band import Band
from privsample_ppl.studies.tables import growing
from privsample_ppl.studies.tables.answering import leaves_of
from privsample_ppl.studies.tables.information import Information
from privsample_ppl.studies.tables.records import TreeSettings

EVEN, SKEWED = np.full(4, 0.25), np.array([0.91, 0.03, 0.03, 0.03])


def account(states):
    """Columns of four levels, and a blank that no row has."""
    return Information(states, [None] * states.shape[1], [5] * states.shape[1], states[:0])


def grown(states, band, num_trees):
    count = states.shape[1]
    random = np.random.default_rng(0)
    trees = growing.grow_trees(account(states), [False] * count, num_trees, band, 20_000, random)
    return TreeSettings((np.arange(1.0, 4),) * count, *trees)


def summed_errors(states, settings, band):
    """Those of all shares, by the exact Fisher information of independent columns."""
    levels = (states[:, :, None] == np.arange(1, 4)).reshape(len(states), -1)
    centred = levels - levels.mean(axis=0)
    scores, information = centred @ np.linalg.inv(np.cov(centred.T)), 0
    for leaves in leaves_of(states, settings).T:
        is_in = leaves[:, None] == np.arange(settings.num_leaves)
        slopes = (1 - band.lower) * is_in.T @ scores / len(states)
        chances = band.lower * band.alpha + (1 - band.lower) * is_in.mean(axis=0)
        information += slopes.T / chances @ slopes
    return np.sqrt(np.diag(np.linalg.inv(information))).sum()


def test_shortcuts_lower_the_errors_where_levels_are_rare(monkeypatch):
    random, band = np.random.default_rng(0), Band(1 / 3, 1.0)
    laws = [EVEN] * 2 + [SKEWED] * 4
    planned, fresh = (
        np.column_stack([random.choice(4, count, p=each) for each in laws])
        for count in (3000, 20_000)
    )
    errors = summed_errors(fresh, grown(planned, band, 48), band)
    monkeypatch.setattr(growing, "find_shortcuts", lambda _, __, leaves, *rest: ([], leaves))
    assert errors < 0.95 * summed_errors(fresh, grown(planned, band, 48), band)


def test_a_tree_with_leaves_to_spare_sends_no_row_to_them():
    states = np.random.default_rng(0).choice(4, (3000, 1), p=SKEWED)
    settings = grown(states, Band(1 / 19, 4.0), 8)
    assert settings.num_leaves == 4
    assert leaves_of(states, settings).max() == 3


def test_asking_for_one_column_says_less_of_the_shares_of_its_near_copy():
    random = np.random.default_rng(0)
    first, other = random.choice(4, (2, 3000))
    information = account(np.c_[first, np.where(random.random(3000) < 0.7, first, other)])
    information.add(first[:, None], Band(1 / 4, 10.0), 400)
    asked, copied = (information.standard_errors(at, np.eye(5)[:, :4]) for at in (0, 1))
    assert asked == pytest.approx(np.sqrt(0.25 * 0.75 / 400), rel=0.2)
    # Its plain shifts are 0.7 times the asked column's, and would pass for that much information.
    assert (copied > 2 * asked / 0.7).all()
