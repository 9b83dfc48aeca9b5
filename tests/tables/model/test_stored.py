"""Version 2 of the mechanism file. `version_2.json` must never be rewritten."""

import json
from pathlib import Path

import numpy as np
import pytest

import privsample_ppl as ps
from models.make_example_tables import visits

VERSION_2 = Path(__file__).parents[1] / "version_2.json"
ROWS = visits(range(20), 0)


def load(tmp_path, document):
    (tmp_path / "edited.json").write_text(json.dumps(document))
    return ps.tables.load(tmp_path / "edited.json")


def release(mechanism, rows=ROWS):
    return mechanism.release(rows, client_column="patient", insecure_seed=0)


def test_a_file_of_version_2_opens_whole():
    mechanism = ps.tables.load(VERSION_2)
    assert mechanism.columns == tuple(ROWS)[1:]
    assert (mechanism.kind, mechanism.privacy, mechanism.gamma) == ("energy", ps.PureLDP(4), 15)
    assert mechanism.to_json() == VERSION_2.read_text()
    table = release(mechanism).table
    np.testing.assert_allclose(table["total"], table["fee"] + table["drugs"])
    assert table["region"].eq("north").equals(table["clinic"] < 2500)


@pytest.mark.parametrize("columns", [["date", "region", "drugs"], ["fee", "drugs", "total"]])
def test_a_loaded_mechanism_releases_what_the_fitted_one_does(tmp_path, columns):
    fitted = ps.tables.fit(ROWS, ps.GaussianLDP(1), columns=columns)
    fitted.save(tmp_path / "m.json")
    loaded = ps.tables.load(tmp_path / "m.json")
    assert (release(loaded).to_csv(), loaded.to_json()) == (
        release(fitted).to_csv(),
        fitted.to_json(),
    )


def first(document, step):
    return next(each for each in document["reference"]["steps"] if each["step"] == step)


@pytest.mark.parametrize(
    ("part", "key", "value", "message"),
    [
        ("file", "band", [0, 1e9], "unknown field `band`"),
        ("file", "mechanism", "clip", "unknown field `columns`"),
        ("file", "columns", [], "at columns: .*length >= 1"),
        ("date", "high", 1e9, "years 1 to 9999"),
        ("date", "kind", "pickle", "kind of 'date'"),
        ("date", "name", "fee", "name of its own"),
        ("region", "levels", ["a", "a", "b"], "distinct levels"),
        ("region", "levels", ["a", "b", "c" * 201], r"levels\[2\]: .*length <= 200"),
        ("region", "levels", ["a", "b", "\ud800"], "unknown encoding"),
        ("region", "levels", list(map(str, range(1001))), "levels of 'region'.* 1 to 1,000"),
        ("region", "blank", 1, "blank: Expected `bool`"),
        ("reference", "steps", [], "steps: .*length >= 1"),
        ("reference", "orders", [[0, 99]], "orders"),
        ("reference", "blanks", [[1, 0]], "can be blank"),
        ("number", "step", "eval", "step: Invalid value 'eval'"),
        ("formula", "sources", [6, 3], "from earlier ones"),
        ("number", "unit", -1, "unit"),
        ("number", "tree", {"columns": [0], "bounds": [[0, 1]], "children": [[0, 1]]}, "before"),
        ("lookup", "values", [0, 0, 1, 7], "that 'region' can hold"),
        ("formula", "weights", [float("nan"), 1], "weights"),
        ("metric", "scales", [1e-300] * 6, "scales to suit"),
        ("metric", "correlation", (2 * np.eye(6) - 1).tolist(), "negative variance"),
    ],
)
def test_a_damaged_or_hostile_file_is_refused(tmp_path, part, key, value, message):
    document = json.loads(VERSION_2.read_text())
    parts = {"file": document, **document, **{each["name"]: each for each in document["columns"]}}
    (parts.get(part) or first(document, part))[key] = value
    with pytest.raises(ValueError, match=rf"edited\.json.*{message}"):
        load(tmp_path, document)


def test_rules_that_no_row_meets_fail_alike_for_every_client(tmp_path):
    document = json.loads(VERSION_2.read_text())
    document["reference"]["orders"] = [[0, 2]]
    with pytest.raises(ValueError, match="Hardly any row meets"):
        release(load(tmp_path, document))


@pytest.mark.filterwarnings("ignore::privsample_ppl.ClientWarning")
@pytest.mark.parametrize("size", [1e-190, 1e100])
def test_a_metric_at_its_bounds_fails_for_no_cells(tmp_path, size):
    document = json.loads(VERSION_2.read_text())
    document["metric"] |= {
        "bounds": [[-size, size]] * 6,
        "centres": [size] * 6,
        "scales": [1.01e-6 * size] * 6,
        "correlation": np.ones((6, 6)).tolist(),
    }
    rows = ROWS.copy()
    cells = [np.nan, 0, 1e-320, 1e308, -1e308]
    rows[["fee", "drugs", "total"]] = np.random.default_rng(0).choice(cells, (len(rows), 3))
    assert release(load(tmp_path, document), rows).table.notna().all(axis=None)
