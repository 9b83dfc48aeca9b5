"""Whole studies of a schema."""

import warnings

import numpy as np
import pandas as pd
import pytest

import privsample_ppl as ps
from privsample_ppl.privacy.curve import Curve
from privsample_ppl.studies.budgets import StudyBudget
from privsample_ppl.studies.tables import sizes

COLOURS = ["red", "green", "blue"]
SHORT_FORM = {
    "fields": [
        {"name": name, "type": "string", "categories": COLOURS, "constraints": {"required": True}}
        for name in ("hat", "coat")
    ]
}


def outfits(count, shares=(0.6, 0.3, 0.1), seed=0):
    random = np.random.default_rng(seed)
    hats, others = random.choice(COLOURS, (2, count), p=shares)
    return pd.DataFrame({"hat": hats, "coat": np.where(random.random(count) < 0.5, hats, others)})


def short_study(privacy=None, **options):
    return ps.Study(ps.tables.Schema(SHORT_FORM), privacy or ps.PureLDP(3), **options)


def run(study, rows):
    return study.run(rows, row_per_client=True, insecure_seed=0)


def holds(interval, truth, width):
    return interval.low <= truth <= interval.high < interval.low + width


def red_hats(estimate):
    return estimate.mean(lambda row: row["hat"] == "red", level=0.999)


@pytest.fixture(scope="module")
def estimate(form, make_people):
    return run(ps.Study(form, ps.PureLDP(5), num_clients=4000), make_people(4000))


@pytest.mark.slow
def test_every_kind_of_column_is_estimated(estimate):
    summary = estimate.summary(0.999)
    for key, truth, width in [
        (("area", "share of town"), 0.7, 0.12),
        (("hours", "mean"), 35, 5),
        (("health", "share of good"), 0.5, 0.15),
        (("health", "missing share"), 0.2, 0.12),
        (("travel", "share of bus"), 0.59, 0.12),
        (("moved", "mean"), 2015, 1),
    ]:
        assert holds(summary.loc[key], truth, width), summary.loc[key]
    assert summary.loc[("hours", "50% quantile"), "estimate"] == 40
    assert not estimate.doubts


@pytest.mark.slow
def test_synthetic_rows_obey_the_schema_and_keep_what_goes_together(estimate):
    rows = estimate.synthetic()
    assert (rows["hours"].notna() == rows["works"]).all()
    takes_bus = rows["travel"].map(lambda options: "bus" in options).groupby(rows["area"]).mean()
    np.testing.assert_allclose(takes_bus[["town", "land"]].astype(float), [0.8, 0.1], atol=0.1)


@pytest.mark.slow
def test_later_clients_get_a_mechanism_of_their_own(estimate, make_people, tmp_path):
    estimate.mechanism(ps.PureLDP(8)).save(tmp_path / "later.json")
    people = make_people(200, seed=1)
    later = ps.tables.load(tmp_path / "later.json")
    released = later.release(people, row_per_client=True, insecure_seed=0).table
    assert later.kind == "energy"
    assert (released["area"] == people["area"]).mean() > 0.8
    assert released["hours"].quantile(0.95) < 80  # The schema allows 1,000.


def test_a_file_that_lacks_a_column_asks_nobody():
    study = short_study(num_clients=100)
    with pytest.raises(ValueError, match=r"none for \['coat'"):
        run(study, outfits(100).rename(columns={"coat": "boat"}))
    assert study.num_answers == 0


def test_a_number_needs_a_range():
    schema = ps.tables.Schema({"fields": [{"name": "age", "type": "integer"}]})
    with pytest.raises(ValueError, match=r"'age'.*\"minimum\""):
        ps.Study(schema, ps.PureLDP(4), num_clients=100)


@pytest.mark.slow
def test_half_the_clients_give_an_estimate_and_more_than_all_a_better_one(tmp_path):
    rows, path = outfits(6000), tmp_path / "study.db"
    study = short_study(num_clients=2000, database=path)
    with pytest.raises(ValueError, match="got none"):
        study.estimate()
    assert holds(red_hats(run(study, rows[:1000])), 0.6, 0.2)
    reopened = ps.Study.load(path)
    assert holds(red_hats(run(reopened, rows[1000:])), 0.6, 0.08)
    assert reopened.num_answers == 6000
    assert len(reopened.round_sizes()) == 4


@pytest.mark.slow
def test_early_and_late_clients_that_differ_raise_a_doubt():
    study = short_study(num_clients=4000)
    assert not run(study, outfits(2000)).doubts
    with pytest.warns(ps.UtilityWarning, match="(?i)early and late"):
        assert run(study, outfits(2000, shares=(0.4, 0.3, 0.3))).doubts


def numbers_study(rows, **constraints):
    limits = {"minimum": 0, "maximum": 100, **constraints}
    fields = [{"name": name, "type": "number", "constraints": limits} for name in rows]
    study = ps.Study(ps.tables.Schema({"fields": fields}), ps.PureLDP(4), num_clients=len(rows))
    return run(study, rows)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::privsample_ppl.ClientWarning")
def test_a_range_that_is_too_narrow_raises_a_doubt():
    rows = pd.DataFrame({"size": np.random.default_rng(0).normal(90, 30, 1000)})
    with pytest.warns(ps.UtilityWarning, match="of 'size' lies at its maximum"):
        numbers_study(rows, required=True)


@pytest.mark.slow
def test_columns_that_nobody_gives_together_have_no_correlation():
    cells = np.random.default_rng(0).normal(50, 10, (2000, 2))
    cells[:1000, 0] = cells[1000:, 1] = np.nan
    with pytest.warns(ps.UtilityWarning, match=r"both columns of \('rent', 'mortgage'\)"):
        estimate = numbers_study(pd.DataFrame(cells, columns=["rent", "mortgage"]))
    assert ("rent", "correlation with mortgage") not in estimate.summary().index


@pytest.mark.slow
def test_public_rows_outlive_the_process_and_wrong_ones_are_overruled(tmp_path):
    public = outfits(500, shares=(0.1, 0.1, 0.8))
    short_study(num_clients=3000, public=public, database=tmp_path / "study.db")
    estimate = run(ps.Study.load(tmp_path / "study.db"), outfits(3000))
    assert holds(red_hats(estimate), 0.6, 0.12)
    line = estimate.summary().loc["hat", "share of red"]
    assert line["public"] == pytest.approx((public["hat"] == "red").mean())


@pytest.mark.parametrize("privacy", [ps.ApproxLDP(2, 0.01), ps.GaussianLDP(1.5)], ids=repr)
def test_other_notions_are_met(privacy):
    asked = short_study(privacy, num_clients=1000).round
    (question,) = asked.record.questions
    alpha = question.top / question.pool_size
    assert privacy.allows(Curve(alpha, asked.epsilon))
    assert not privacy.allows(Curve(alpha, asked.epsilon + 0.01))


def test_each_round_of_a_shuffled_study_meets_the_budget_by_itself():
    study = short_study(ps.ShuffledDP(1, 1e-6, 3000), num_clients=3000)
    assert holds(red_hats(run(study, outfits(3000))), 0.6, 0.15)
    status = study.status()
    assert len(status) > 1
    assert status["shuffled_epsilon"].between(0.95, 1).all()
    assert (status["epsilon"] > 1).all()


@pytest.mark.parametrize("count", [1, 7, 1000, 10**9])
@pytest.mark.parametrize("epsilon", [0.1, 4, 40])
def test_the_rounds_take_every_client(count, epsilon):
    budget, ends = StudyBudget(ps.PureLDP(epsilon), count), [0]
    while ends[-1] < count:
        ends.append(ends[-1] + sizes.round_size(budget, ends[-1], 20, has_numbers=True))
    assert ends[-1] == count
    assert len(ends) <= 7


def test_a_handful_of_clients_give_a_doubt():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ps.UtilityWarning)
        assert "too few" in run(short_study(num_clients=5), outfits(5)).doubts[0]
