"""Surveys under a schema, end to end. `version_3.json` and its releases must never be rewritten."""

import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import privsample_ppl as ps
from privsample_ppl.cli import main
from privsample_ppl.tables.writing import as_csv
from tests.tables.schema.forms import FORM, MODES, answers

STORED = Path(__file__).parents[1] / "version_3.json"
EACH_ROW = {"row_per_client": True}


def surveyed(public, private, **options):
    mechanism = ps.tables.fit(public, ps.PureLDP(5), mechanism="population", **options, **EACH_ROW)
    return mechanism.estimate(mechanism.release(private, insecure_seed=0, **EACH_ROW))


def as_texts(csv):
    return pd.read_csv(io.StringIO(csv), dtype=str, keep_default_na=False)


def test_a_file_of_version_3_opens_whole_and_its_releases_give_an_estimate():
    mechanism = ps.tables.load(STORED)
    assert mechanism.to_json() == STORED.read_text()
    assert (
        "'cars' (ordered): '0', '1', '2+'; asked only if 'travel' has 'car'" in mechanism.describe()
    )
    private, releases = answers(1500, 1, works=0.4), STORED.with_suffix(".csv")

    estimate = mechanism.estimate(releases)
    found, asked = estimate.summary()["estimate"], private[private["works"] == "Oui"]
    assert estimate.num_releases == len(private)
    assert found["hours", "asked share"] == pytest.approx(0.4, abs=0.04)
    assert found["hours", "mean"] == pytest.approx(30, abs=2)
    assert found["news", "share of ticked"] == pytest.approx(0.3, abs=0.04)
    assert found["home", "share of rents"] == pytest.approx(
        (private["home"] == "2").mean(), abs=0.05
    )
    for mode in MODES:
        truth = asked["travel"].str.contains(mode).mean()
        assert found["travel", f"share of {mode}"] == pytest.approx(truth, abs=0.07)
    synthetic = as_texts(as_csv(estimate.synthetic()))
    assert (synthetic["travel"] == "").equals(synthetic["works"] == "Non")
    assert set(synthetic["hours"][synthetic["works"] == "Non"]) == {"-99"}


@pytest.mark.filterwarnings("ignore::privsample_ppl.ClientWarning")
def test_how_a_device_spells_its_cells_shows_nowhere_in_its_release():
    mechanism, rows = ps.tables.load(STORED), answers(50, 2)
    respelled = rows.assign(
        works=rows["works"].str.upper(),
        travel=rows["travel"].str.replace("|", "; "),
        home=rows["home"].map({"1": "owns", "2": "Rents"}),
        news=rows["news"] == "x",
        moved=pd.to_datetime(rows["moved"], format="%b %Y"),
    )
    one, other = (
        mechanism.release(each, insecure_seed=0, **EACH_ROW) for each in (rows, respelled)
    )
    assert one.to_csv() == other.to_csv()


@pytest.mark.parametrize(
    ("name", "key", "value", "message"),
    [
        ("file", "version", 2, "version 3 for this content"),
        ("file", "unseen_pairs", [[3, 99]], "unseen_pairs"),
        ("moved", "spelling", {"format": "%999999Y"}, "Expected a format"),
        ("moved", "spelling", {"format": "%H:%M"}, "can write every cell"),
        ("hours", "spelling", {"gap": "\n=1+1"}, "printable"),
        ("hours", "spelling", {"pattern": "(a+)+b"}, "unknown field `pattern`"),
        ("hours", "asked_if", {"field": "hours", "low": 1}, "itself"),
        ("cars", "asked_if", {"field": "travel", "cells": [9]}, "answers that 'travel' can have"),
        ("travel", "high", 9, "from 0 to 4 options"),
        ("home", "labels", ["a", "a", "b"], "label of its own"),
    ],
)
def test_a_hostile_field_is_refused(file, name, key, value, message):
    document = json.loads(STORED.read_text())
    parts = {"file": document} | {each["name"]: each for each in document["columns"]}
    parts[name][key] = value
    with pytest.raises(ValueError, match=message):
        ps.tables.load(file(json.dumps(document), "edited.json"))


def test_what_no_volunteer_has_is_still_estimated():
    random = np.random.default_rng(0)

    def people(count, pairs, scores):
        pair = random.choice(4, count, p=pairs)
        score = random.choice([1, 2, 3, 4, 5], count, p=scores)
        weight = random.lognormal(-0.1, 0.4, count)
        return pd.DataFrame({"swims": pair % 2, "runs": pair // 2, "score": score, "wgt": weight})

    public = people(70, [0.3, 0.35, 0.35, 0], [0.3, 0.3, 0, 0.4, 0])
    private = people(4000, [0.3, 0.15, 0.15, 0.4], [0.1, 0.2, 0.25, 0.2, 0.25])
    with pytest.warns(ps.UtilityWarning, match="'wgt' seems to hold survey weights"):
        estimate = surveyed(
            public, private, kinds={"score": "ordered"}, levels={"score": range(1, 6)}
        )
    found = estimate.summary()["estimate"]
    assert found["swims", "correlation with runs"] == pytest.approx(0.39, abs=0.12)
    assert found["score", "share of 3"] == pytest.approx(0.25, abs=0.07)
    assert found["score", "share of 5"] == pytest.approx(0.25, abs=0.07)
    assert any("survey weights" in doubt for doubt in estimate.doubts)


def test_a_range_that_is_far_too_wide_spoils_no_mean():
    random = np.random.default_rng(0)
    public, private = (
        pd.DataFrame(
            {"pay": random.normal(mean, 5, count).round(1), "kids": random.poisson(2, count)}
        )
        for mean, count in ((30, 200), (34, 3000))
    )
    found = surveyed(public, private, ranges={"pay": (0, 5000), "kids": (0, 99)}).summary()
    assert found["estimate"]["pay", "mean"] == pytest.approx(34, abs=0.5)
    assert found["estimate"]["kids", "mean"] == pytest.approx(2, abs=0.15)


def run(command):
    assert main(command.split()) == 0


def test_the_commands_write_a_schema_and_then_its_formats(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    days = pd.date_range("2024-01-01", periods=60).strftime("%d/%m/%Y")
    for name in ("public", "private"):
        pd.DataFrame({"day": days, "box": ["1", ""] * 30}).to_csv(f"{name}.csv", index=False)
    run("schema public.csv --output form.json")
    release = "release private.csv --public public.csv --row-per-client --epsilon 4 --output"
    run(f"{release} stated.csv --schema form.json")
    run(f"{release} guessed.csv --all-columns")
    stated, guessed = (as_texts(Path(f"{name}.csv").read_text()) for name in ("stated", "guessed"))
    assert set(stated["day"]) <= set(days)
    assert guessed["day"].str.fullmatch(r"2024-0[12]-\d\d").all()
    assert set(stated["box"]) == set(guessed["box"]) == {"1", ""}
    assert main(f"{release} form.json --schema form.json".split()) == 2


@pytest.mark.slow
@pytest.mark.parametrize("is_guessed", [False, True])
def test_the_standards_own_validator_accepts_our_schemas_and_releases(
    tmp_path, monkeypatch, is_guessed
):
    import frictionless

    monkeypatch.chdir(tmp_path)
    rows = answers(300, 0)
    if is_guessed:
        rows = rows.replace({"-99": "NA", "Oui": "yes", "Non": "no"}).assign(
            seen=pd.date_range("2024-01-01", periods=300, freq="7h").strftime("%d/%m/%Y %H:%M"),
            born=pd.date_range("1990-01-01", periods=300, freq="9D").strftime("%Y%m%d"),
            dose=[0.5, 1, 1.5] * 100,
            hours=lambda table: table["hours"].str.replace(",", "."),
        )
    rows.to_csv("public.csv", index=False)
    rows.to_csv("private.csv", index=False)
    ps.tables.Schema(FORM).save("given.json")
    run("schema public.csv --output form.json" + ("" if is_guessed else " --schema given.json"))
    flags = "--schema form.json --row-per-client --epsilon 4"
    run(f"release private.csv --public public.csv {flags} --output out.csv")
    assert frictionless.Schema.validate_descriptor("form.json").valid
    for name in ("public.csv", "out.csv"):
        report = frictionless.validate(name, schema="form.json")
        assert report.valid, report.flatten(["fieldName", "note"])[:5]
