"""The estimator on several polls, from a flat base. Counts are drawn from the exact law."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from scipy.sparse import csr_array
from scipy.special import softmax

import privsample_ppl as ps
from privsample_ppl.population.effects import Effects
from privsample_ppl.population.estimate import Estimate
from privsample_ppl.population.fitting import fit_population
from privsample_ppl.population.kernel import ReleaseLaw
from privsample_ppl.population.log_linear import LogLinear
from privsample_ppl.population.margins import Binning, Margin
from privsample_ppl.population.polls import Poll
from privsample_ppl.population.space import ReportedColumn, Space
from privsample_ppl.population.terms import Terms

SIZES = (4, 3, 2, 5)
ROWS = np.array(list(itertools.product(*map(range, SIZES))))
A, B, C, D = ROWS.T
TRUTH = softmax(-A + 2.5 * (A == B) + 0.5 * C * D - 0.7 * D)
PAIRS = list(itertools.combinations(range(4), 2))


class Levels(Space):
    """Three categories and a rating, of which nothing is known."""

    def __init__(self, public=None):
        self.public_states = public
        self.margins = tuple(
            Margin(np.arange(n) * 1.0, np.ones(n), np.ones(n, bool)) for n in SIZES
        )
        self.columns = tuple(
            ReportedColumn(name, {at: str(at) for at in range(size)}, name != "d")
            for name, size in zip("abcd", SIZES, strict=True)
        )


def poll(columns, count, random, truth=TRUTH, epsilon=2, round=0):
    """Randomised response about the cell that a row has in the table of some columns."""
    shape = [SIZES[each] for each in columns]
    size = int(np.prod(shape))
    floor = 1 / (np.exp(epsilon) + size - 1)

    def law(rows):
        cells = np.ravel_multi_index(rows[:, columns].astype(int).T, shape)
        tops = csr_array(np.eye(size)[cells] * (1 - size * floor))
        return ReleaseLaw(np.arange(size), np.full(size, floor), tops)

    return Poll(law, random.multinomial(count, law(ROWS).chances(truth)), round)


def two_rounds(count, seed, late=TRUTH):
    random = np.random.default_rng(seed)
    first = [poll((each,), count, random) for each in range(4)]
    return first + [poll(each, count, random, late, round=1) for each in PAIRS]


def distance(fit, columns):
    """The total variation between the fit's table of some columns and the true one."""
    found, true = np.zeros((2, *(SIZES[each] for each in columns)))
    np.add.at(found, tuple(fit.rows[:, columns].astype(int).T), fit.weights)
    np.add.at(true, tuple(ROWS[:, columns].T), TRUTH)
    return np.abs(found - true).sum() / 2


def test_pooled_polls_find_columns_and_pairs_and_gain_from_each_other():
    polls = two_rounds(20_000, 0)
    pooled, alone = (fit_population(Levels(), each, is_rough=True) for each in (polls, polls[:4]))
    assert max(distance(pooled, each) for each in PAIRS) < 0.04 < 0.3 < distance(alone, (0, 1))


def test_ten_million_answers_are_counts_like_any_other():
    fit = fit_population(Levels(), two_rounds(1_000_000, 1))
    assert max(distance(fit, each) for each in PAIRS) < 0.006
    assert fit.errors.misfit < 5


def test_like_public_rows_help_and_useless_ones_do_no_harm():
    random = np.random.default_rng(0)
    like, useless = (ROWS[random.choice(len(ROWS), 1000, p=each)] for each in (TRUTH, None))
    like[::5, 1] = -1
    errors = np.zeros(3)
    for seed in range(3):
        for at, public in enumerate((like, None, useless)):
            fit = fit_population(Levels(public), two_rounds(300, seed), is_rough=True)
            errors[at] += sum(distance(fit, each) for each in PAIRS)
    assert errors[0] < 0.75 * errors[1]
    assert errors[2] < 1.15 * errors[1]


def test_without_answers_a_rough_fit_is_the_base_and_there_is_no_estimate():
    empty = two_rounds(0, 0)
    fit = fit_population(Levels(), empty, is_rough=True)
    assert fit.weights @ fit.rows == pytest.approx([1.5, 1, 0.5, 2], abs=0.05)
    with pytest.raises(ValueError, match="at least one answer"):
        Estimate(Levels(), empty)


def test_rounds_that_differ_raise_a_doubt_that_names_the_column():
    assert Estimate(Levels(), two_rounds(3000, 0)).doubts == ()
    with pytest.warns(ps.UtilityWarning, match="Early and late clients differ in 'b', by"):
        Estimate(Levels(), two_rounds(3000, 0, late=shifted(B, [0.25, 0.3, 0.45])))


def shifted(cells, shares):
    """A population in which one column has these shares, and the others' laws are as they were."""
    others = np.unique(ROWS[:, [0, 2, 3]], axis=0, return_inverse=True)[1].ravel()
    return np.bincount(others, TRUTH)[others] * np.array(shares)[cells]


@pytest.mark.slow
def test_intervals_cover_and_half_as_wide_ones_do_not():
    covariance = np.cov(C, D, aweights=TRUTH)
    truth = [
        TRUTH @ (cells == at) for cells, n in zip(ROWS.T, SIZES, strict=True) for at in range(n)
    ]
    truth.append(covariance[0, 1] / np.sqrt(np.diag(covariance).prod()))
    scores = []
    for seed in range(30):
        value, low, high = Estimate(Levels(), two_rounds(1500, seed)).summary().to_numpy().T
        scores.append((truth - value) / (np.where(truth > value, high, low) - value))
    assert 0.95 >= np.mean(np.array(scores) < 1) >= 0.85 > np.mean(np.array(scores) < 0.5)


def test_a_follow_up_is_summarised_among_the_asked_and_a_list_by_option():
    class Form(Levels):
        def cells(self, states, random):
            rows = states.astype(float)
            rows[rows[:, 0] > 0, 3] = np.nan
            return rows

    def seeing_gaps(each):
        return replace(each, law=lambda rows: each.law(np.nan_to_num(rows)))

    space = Form()
    a, b, c, d = space.columns
    d = replace(d, asked=lambda rows: rows[:, 0] == 0, is_numeric=True)
    space.columns, space.unseen_pairs = (a, b, replace(c, option_of=("pets", "cat")), d), {(2, 3)}
    blanked = np.bincount(np.arange(len(ROWS)) - D * (A > 0), TRUTH, len(ROWS))
    random = np.random.default_rng(0)
    polls = [seeing_gaps(poll(each, 50_000, random, blanked, 4)) for each in PAIRS]
    with pytest.warns(
        ps.UtilityWarning, match=r"Hardly any row holds both columns of \('c', 'd'\)"
    ):
        estimate = Estimate(space, polls)
    found, asked = estimate.summary()["estimate"], TRUTH * (A == 0) / (TRUTH @ (A == 0))
    assert found["pets"].to_dict() == pytest.approx({"share of cat": TRUTH @ C}, abs=0.01)
    expected = {"asked share": TRUTH @ (A == 0), "share of 1": asked @ (D == 1), "mean": asked @ D}
    assert found["d"][list(expected)].to_dict() == pytest.approx(expected, abs=0.025)
    assert not found.index.get_level_values(1).str.contains("correlation|missing").any()
    assert np.isnan(estimate.correlation("d", "c")).all()


@pytest.fixture(scope="module")
def terms():
    space = Levels()
    return Terms.around(Effects(space.margins, space.nominal), ROWS, 0).with_pairs(40)


def test_the_terms_and_their_model_give_the_same_weights(terms):
    random = np.random.default_rng(0)
    theta = random.normal(size=len(terms))
    model, states = terms.model(theta), ROWS[random.choice(len(ROWS), 2000, p=TRUTH)]
    assert np.ptp(terms(ROWS) @ theta - model(ROWS)) < 1e-4
    balanced = terms.recentred(states).balanced(states, theta, model)
    assert np.ptp(balanced.model(theta)(ROWS) - model(ROWS)) < 1e-4
    assert np.ptp(balanced(ROWS) @ theta - balanced.model(2 * theta)(ROWS) + model(ROWS)) < 1e-4


def test_a_columns_effect_hardly_drags_its_partner_along(terms):
    states = ROWS[np.random.default_rng(0).choice(len(ROWS), 4000, p=TRUTH)]
    plain, theta = terms.recentred(states), np.zeros(len(terms))
    balanced = plain.balanced(states, theta, plain.model(theta))
    # How the shares of a = 0 and of b = 0 move with the weight of the level a = 0.
    before, after = (
        np.cov(t(states)[:, 0], states[:, :2].T == 0)[0, 1:] for t in (plain, balanced)
    )
    assert after[1] / after[0] < 0.4 * before[1] / before[0]


def test_weights_are_found_for_the_shares_of_some_rows(terms):
    effects, random = terms.effects, np.random.default_rng(0)
    states, count = ROWS[random.choice(len(ROWS), 4000, p=TRUTH)], len(effects.owners)
    weights = effects.weights_for(states, np.zeros(count), np.ones(count))
    for column, table in enumerate(effects.tables):
        shares = softmax(table @ weights[effects.owners == column])
        assert shares == pytest.approx(np.bincount(states[:, column]) / 4000, abs=0.005)


def test_gibbs_sweeps_reach_the_models_law_and_not_another(terms):
    random = np.random.default_rng(0)
    model = terms.model(0.5 * random.normal(size=len(terms)))
    states = model.swept(np.zeros((40_000, 4), int), 25, random)
    counts = np.bincount(np.ravel_multi_index(states.T, SIZES), minlength=len(ROWS))
    weaker = LogLinear(model.effects, model.mains, 0.9 * model.pairs)
    right, wrong = (
        stats.chisquare(counts, 40_000 * softmax(m(ROWS))).pvalue for m in (model, weaker)
    )
    assert right > 0.01 > 1e-6 > wrong


def test_bins_keep_spikes_and_blanks_apart():
    cells = np.r_[np.random.default_rng(0).normal(size=6000), np.zeros(3000), np.full(1000, np.nan)]
    binning = Binning(cells[:, None], np.array([False]))
    states, (margin,) = binning.states(cells[:, None])[:, 0], binning.margins
    assert np.bincount(states) / len(cells) == pytest.approx(margin.masses)
    assert (margin.masses[states[6000]], margin.masses[states[-1]]) == (0.3, 0.1)
    assert binning.states(np.array([[-99.0], [99.0]]))[:, 0].tolist() == [0, states[-1] - 1]
