"""The mechanism file. `version_1.json` must never be rewritten: users hold files like it."""

import itertools
import json
from pathlib import Path

import numpy as np
import pytest

import privsample_ppl as ps
from models.make_example_tables import readings
from privsample_ppl.tables import mechanism_file

VERSION_1 = Path(__file__).with_name("version_1.json")
KNOTS = len(json.loads(VERSION_1.read_text())["model"]["columns"][0]["values"])


@pytest.fixture
def edited(tmp_path):
    def write(keys, value):
        *parents, last = (int(key) if key.isdigit() else key for key in keys.split("."))
        document = entry = json.loads(VERSION_1.read_text())
        for key in parents:
            entry = entry[key]
        entry[last] = value
        (tmp_path / "edited.json").write_text(json.dumps(document))
        return tmp_path / "edited.json"

    return write


def test_a_file_of_version_1_opens_whole():
    mechanism = ps.tables.load(VERSION_1)
    assert mechanism.columns == ("sleep_hours", "minutes", "resting_pulse")
    assert (mechanism.privacy, mechanism.gamma) == (ps.PureLDP(4), 6)
    assert (mechanism.guarantee.epsilon, mechanism.guarantee.num_samples) == (4, 2)
    assert json.loads(mechanism.to_json()) == json.loads(VERSION_1.read_text())
    rows = mechanism.release(np.array([[7.5, 450, 60]])).value
    np.testing.assert_allclose(rows[:, 1], 60 * rows[:, 0])


@pytest.mark.parametrize(
    ("privacy", "encoding"), [(ps.ApproxLDP(1, 1e-5), "utf-8-sig"), (ps.GaussianLDP(0.5), "utf-16")]
)
def test_a_loaded_mechanism_releases_what_the_fitted_one_does(tmp_path, privacy, encoding):
    rows = readings(range(5), 0).drop(columns="subject")
    fitted, path = ps.tables.fit(rows, privacy, mechanism="mixture"), tmp_path / "m.json"
    fitted.save(path)
    path.write_text(path.read_text(), encoding)
    one, other = (each.release(rows, insecure_seed=0) for each in (fitted, ps.tables.load(path)))
    assert (one.to_csv(), one.guarantee) == (other.to_csv(), other.guarantee)


def test_the_band_follows_the_stated_budget_and_the_client_can_cap_it(edited):
    path = edited("privacy.epsilon", 7)
    assert ps.tables.load(path, max_epsilon=7).guarantee.band.epsilon == 3.5
    with pytest.raises(ValueError, match=r"at most 6\.9.*spends ε = 7"):
        ps.tables.load(path, max_epsilon=6.9)
    # A small ε beside a large δ hides a large pure ε, which is what the cap applies to.
    path = edited("privacy", {"notion": "approximate", "epsilon": 0.1, "delta": 0.5})
    with pytest.raises(ValueError, match="at most 1"):
        ps.tables.load(path, max_epsilon=1)


@pytest.mark.parametrize(
    ("keys", "value", "message"),
    [
        ("format", "other", "format"),
        ("version", 4, "version 4.*Upgrade"),
        ("version", 2, "version 1 for this content"),
        ("mechanism", "energy", "at mechanism"),
        ("band", [0, 1e9], "unknown field `band`"),
        ("privacy.notion", "os.system", "privacy.notion"),
        ("privacy.epsilon", -1, "epsilon"),
        ("privacy.epsilon", "4", "epsilon"),
        ("num_samples", 10**6, "num_samples"),
        ("gamma", float("nan"), "gamma"),
        ("model.df", 2, "df"),
        ("model.within", [[1, 0], [0, -1]], "within.*eigenvalues"),
        ("model.covariance", [[1]], "covariance.*shape"),
        ("model.columns.0.name", "minutes", "name of its own"),
        ("model.columns.0.values.0", 1e9, "ascend"),
        ("model.columns.0.ranks.0.0", 0, "ascend"),
        ("model.columns.0.values", [1e-320 * n for n in range(KNOTS)], "at least 1e-300 apart"),
        ("model.columns.0.high", float("inf"), r"columns\[0\].high: .*infinity"),
    ],
)
def test_a_damaged_or_hostile_file_is_refused(edited, keys, value, message):
    with pytest.raises(ValueError, match=rf"edited\.json.*{message}"):
        ps.tables.load(edited(keys, value))


@pytest.mark.parametrize(
    "text",
    ["", "[" * 100_000, VERSION_1.read_text().replace('"gamma"', '"gamma": 1, "gamma"')],
    ids=["empty", "deep", "repeated key"],
)
def test_what_is_not_plain_json_is_refused(tmp_path, text):
    (tmp_path / "m.json").write_text(text)
    with pytest.raises(ValueError, match="not a valid mechanism file"):
        ps.tables.load(tmp_path / "m.json")


def test_clients_stay_finite_at_the_bounds_of_a_file(tmp_path):
    document, path = json.loads(VERSION_1.read_text()), tmp_path / "m.json"
    turn = np.array([[0.6, 0.8], [-0.8, 0.6]])
    thin = turn @ np.diag([1.1e-6, 999]) @ turn.T
    matrices = [np.diag([1e-6, 1e3]).tolist(), ((thin + thin.T) / 2).tolist()]
    cells = [0, 1e-300, 1.5e-300, 1, -1e308, 1e308]
    groups = [np.array([[a, b, b]] * n) for a in cells for b in cells for n in (1, 500)]
    knots = ([1e-300, 2.1e-300], [-1e200, 1e200])
    for values, weight, between, within in itertools.product(
        knots, (-1e-300, 1e200), matrices, matrices
    ):
        first, _, last = document["model"]["columns"]
        for column in (first, last):
            column.update(low=-1e100, high=1e100, values=values, ranks=[[1e-3] * 2, [0.999] * 2])
        last["weights"] = [weight, weight]
        document["model"].update(between=between, within=within, prior_rows=1)
        path.write_text(json.dumps(document))
        clients = mechanism_file.read(path).model.clients(groups)
        assert np.isfinite(clients.loc).all()
        assert np.isfinite(clients.scale_tril).all()


def test_public_cells_that_all_but_tie_give_a_file_that_loads(tmp_path):
    public = np.r_[1e-320 * np.arange(20), np.arange(20)]
    ps.tables.fit(public, ps.PureLDP(1)).save(tmp_path / "m.json")
    assert ps.tables.load(tmp_path / "m.json").columns == ("0",)


def test_a_function_cannot_be_stored():
    privacy = ps.FunctionalLDP(lambda x: (1 - x**0.5) ** 2)
    with pytest.raises(ValueError, match="cannot hold without code"):
        ps.tables.fit(np.arange(20.0), privacy).to_json()
