"""The reference: its rows are possible, look like the public ones, and reach past them."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import privsample_ppl as ps
from privsample_ppl.tables import mechanism_file


def census(count=1500):
    """One row a person, with one structure of each sort."""
    random = np.random.default_rng(0)
    rows = pd.DataFrame({"year": random.integers(2015, 2021, count)})
    rows["born"] = random.integers(1940, 2015, count)
    rows["age"] = rows["year"] - rows["born"]
    rows["married"] = 1 * ((rows["age"] >= 18) & (random.random(count) < 0.6))
    rows["spouse_height"] = np.where(rows["married"], random.normal(170, 9, count).round(1), np.nan)
    rows["sex"] = random.choice(["female", "male"], count)
    rows["pregnant"] = (rows["sex"] == "female") & (random.random(count) < 0.2)
    job = random.choice(6, count, p=[0.5, 0.25, 0.15, 0.07, 0.02, 0.01])
    rows[[f"job{at}" for at in range(6)]] = np.eye(6, dtype=int)[job]
    rows[["north", "east"]] = np.eye(3, dtype=bool)[random.integers(3, size=count), :2]
    rows["school"] = random.choice(["basic", "college", "trade"], count)
    rows["graduate"] = 1 * (rows["school"] == "college")
    rows["site"] = random.choice(random.choice(np.arange(10_000, 99_999), 60), count)
    rows["wage"] = np.where(job == 1, 0, random.lognormal(7, 0.5, count).round(2))
    rows["rent"] = np.where(random.random(count) < 0.7, 0, random.lognormal(6, 1, count).round(2))
    rows["income"] = (rows["wage"] + rows["rent"]).round(2)
    rows["price"], rows["units"] = (
        random.uniform(1, 50, count).round(2),
        random.integers(1, 30, count),
    )
    rows["bill"] = (rows["price"] * rows["units"]).round(2)
    start = random.integers(1000, size=count)
    rows["start"] = np.datetime64("2020-01-01") + start
    rows["end"] = np.datetime64("2020-01-01") + random.integers(start, 1001)
    return rows


PUBLIC = census()
RULES = {
    "a difference": lambda rows: rows["age"] == rows["year"] - rows["born"],
    "a sum": lambda rows: np.isclose(rows["income"], rows["wage"] + rows["rent"]),
    "a product": lambda rows: np.isclose(rows["bill"], rows["price"] * rows["units"]),
    "a one-hot group": lambda rows: rows.filter(like="job").sum(axis=1) == 1,
    "a group without its base": lambda rows: ~(rows["north"] & rows["east"]),
    "a dummy": lambda rows: rows["graduate"] == (rows["school"] == "college"),
    "codes": lambda rows: rows["site"].isin(PUBLIC["site"]),
    "an order": lambda rows: rows["start"] <= rows["end"],
    "a clash": lambda rows: ~rows["pregnant"] | (rows["sex"] == "female"),
    "a zero by level": lambda rows: (rows["wage"] == 0) == (rows["job1"] == 1),
    "a gap by level": lambda rows: rows["spouse_height"].isna() == (rows["married"] == 0),
    "a threshold": lambda rows: (rows["age"] >= 18) | (rows["married"] == 0),
}


def drawn(public, count=4000, **options):
    """Rows of the reference, by way of the mechanism file's own checks."""
    mechanism = ps.tables.fit(public, ps.PureLDP(0), gamma=2, all_columns=True, **options)
    with tempfile.TemporaryDirectory() as folder:
        mechanism.save(Path(folder, "m.json"))
        fitted = mechanism_file.read(Path(folder, "m.json"))
    cells = fitted.reference.draw(np.random.default_rng(0), count)
    return fitted.codebook.frame(cells)


@pytest.fixture(scope="module")
def rows():
    return drawn(PUBLIC)


@pytest.fixture(scope="module")
def rows_despite_gaps():
    gaps = np.random.default_rng(1).random(PUBLIC.shape) < 0.03
    gaps[:, PUBLIC.columns.isin(["sex", "school", "start", "end", "spouse_height"])] = False
    return drawn(PUBLIC.astype(object).mask(gaps))


@pytest.mark.parametrize("rule", RULES)
def test_rows_are_possible(rows, rows_despite_gaps, rule):
    assert RULES[rule](PUBLIC).all()
    assert RULES[rule](rows).mean() >= (0.995 if rule == "a threshold" else 1)
    assert RULES[rule](rows_despite_gaps).mean() >= 0.99
    if rule != "codes":  # Columns that are drawn apart break it.
        apart = PUBLIC.apply(
            lambda cells: cells.sample(frac=1, random_state=sum(map(ord, cells.name))).to_numpy()
        )
        assert RULES[rule](apart).mean() < 0.96


def test_each_column_is_like_the_public_one(rows):
    for name in PUBLIC:
        one, other = (each[name].dropna() for each in (rows, PUBLIC))
        codes = pd.concat([one, other]).rank(method="dense").to_numpy()
        assert stats.ks_2samp(codes[: len(one)], codes[len(one) :]).statistic < 0.05, name


def test_rows_reach_past_the_public_ones(rows):
    assert rows.merge(PUBLIC[["born", "site", "price"]]).shape[0] < 0.01 * len(rows)
    assert rows["wage"][rows["wage"] > 0].isin(PUBLIC["wage"]).mean() < 0.1


def test_a_few_typos_do_not_hide_a_sum():
    public = PUBLIC[["wage", "rent", "income"]].copy()
    public.loc[::150, "income"] += 500
    assert RULES["a sum"](drawn(public)).all()


def test_dependence_between_numbers_and_levels_is_kept():
    random = np.random.default_rng(0)
    x, noise = random.normal(size=(2, 1000))
    rows = drawn(
        pd.DataFrame({"x": x, "y": x + noise, "side": np.where(x + noise / 2 > 0, "r", "l")})
    )
    assert rows["x"].corr(rows["y"]) == pytest.approx(0.5**0.5, abs=0.04)
    assert rows["x"][rows["side"] == "r"].mean() == pytest.approx((1.6 / np.pi) ** 0.5, abs=0.08)


def test_given_levels_and_ranges_are_reached():
    levels, ranges = {"school": ["basic", "college", "trade", "none"]}, {"age": (0, 120)}
    rows = drawn(PUBLIC[["school", "age"]], levels=levels, ranges=ranges)
    assert 0.003 < np.mean(rows["school"] == "none") < 0.02
    assert 0.003 < np.mean(rows["age"] > PUBLIC["age"].max()) < 0.02


@pytest.mark.filterwarnings("ignore::privsample_ppl.UtilityWarning")
@pytest.mark.parametrize("count", [10, 40])
@pytest.mark.parametrize("scale", [1e-30, 1, 1e90])
def test_few_rows_of_any_size_give_a_valid_file(count, scale):
    public = PUBLIC[:count].assign(wage=PUBLIC["wage"] * scale, same=5, rare=np.nan)
    public.loc[0, "rare"] = 1.5
    assert drawn(public, 200)["wage"].between(0, public["wage"].max()).all()
