"""From rows to released rows."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import privsample_ppl as ps
from models.make_example_tables import readings
from privsample_ppl.diagnostics import audit_releases

PUBLIC, ROWS = readings(range(1, 61), 1), readings(range(61, 101), 2)
FEATURES = ["steps", "resting_pulse", "sleep_hours"]


def fit(epsilon=4, gamma=15, public=PUBLIC, **options):
    privacy = ps.PureLDP(epsilon)
    return ps.tables.fit(public, privacy, client_column="subject", gamma=gamma, **options)


def release(mechanism, rows, **options):
    return mechanism.release(rows, client_column="subject", insecure_seed=0, **options)


def copies(row, count=1024, repeats=1):
    """`count` clients who each hold this row `repeats` times."""
    subjects = np.repeat(np.arange(count), repeats)
    return pd.DataFrame(dict(zip(FEATURES, row, strict=True)) | {"subject": subjects})


@pytest.fixture(scope="module", params=["energy", "clip"])
def kind(request):
    return request.param


@pytest.fixture(scope="module")
def mechanism(kind):
    return fit(mechanism=kind)


def test_one_realistic_row_for_each_client_in_the_order_of_the_ids(mechanism):
    table = release(mechanism, ROWS.sample(frac=1, random_state=0)).table
    assert list(table) == list(ROWS)
    assert table["subject"].tolist() == [f"{subject:03d}" for subject in range(61, 101)]
    for name, decimals in zip(FEATURES, (0, 0, 1), strict=True):
        assert table[name].between(PUBLIC[name].min(), PUBLIC[name].max()).all()
        assert table[name].equals(table[name].round(decimals))
    means = ROWS.groupby("subject")[FEATURES].mean()
    assert stats.spearmanr(table["resting_pulse"], means["resting_pulse"]).pvalue < 0.001


def test_one_clients_rows_never_change_anothers_release(mechanism):
    odd = ROWS["subject"].astype(int) % 2 == 1
    changed = pd.concat([ROWS[~odd], *[ROWS[odd].assign(steps=1e300, sleep_hours=-1)] * 2])
    with pytest.warns(ps.ClientWarning, match="outside the public range"):
        before, after = (release(mechanism, rows).value for rows in (ROWS, changed))
    np.testing.assert_array_equal(before[1::2], after[1::2])
    assert not np.array_equal(before[::2], after[::2])


def test_at_no_budget_nothing_in_a_release_depends_on_the_rows(kind):
    mechanism = fit(epsilon=0, mechanism=kind)
    before = mechanism.to_json()
    other = ROWS.groupby("subject").head(2).assign(steps=5000.123).iloc[::-1, ::-1]
    one, two = (release(mechanism, rows.rename(columns=str.upper)) for rows in (ROWS, other))
    assert one.to_csv() == two.to_csv()
    assert pickle.dumps(vars(one) | {"table": None}) == pickle.dumps(vars(two) | {"table": None})
    assert mechanism.to_json() == before


@pytest.mark.filterwarnings("ignore::privsample_ppl.ClientWarning")
def test_extreme_rows_use_the_budget_and_stay_within_it(kind):
    # The energy mechanism spreads out, and presses against the band only in few dimensions.
    columns, count = (FEATURES, 4096) if kind == "clip" else (FEATURES[:1], 1500)
    mechanism = fit(epsilon=1, gamma=2, mechanism=kind, columns=columns)
    sides = (
        mechanism.release(copies(row, count, 3), client_column="subject", insecure_seed=seed).value
        for seed, row in enumerate([(1e300, -1e300, 7), (-1e300, 1e300, 7)])
    )
    direction = (np.array([1, -1, 0]) / PUBLIC[FEATURES].std().to_numpy())[: len(columns)]
    assert 0.7 < audit_releases(*sides, score=lambda rows: rows @ direction).epsilon <= 1


def test_a_client_without_a_usable_row_follows_the_reference(mechanism, tmp_path):
    row = (np.nan, 50, 7) if mechanism.kind == "clip" else (np.nan,) * 3
    with pytest.warns(ps.ClientWarning) as caught:
        empty = release(mechanism, copies(row)).table
    assert "for 0, 1, 2," in str(caught[-1].message)
    (tmp_path / "m.json").write_text(mechanism.to_json().replace('"epsilon": 4.0', '"epsilon": 0'))
    plain = ps.tables.load(tmp_path / "m.json", max_epsilon=0)
    reference = plain.release(copies((1e4, 50, 7)), client_column="subject", insecure_seed=1).table
    informed = release(mechanism, copies((1e4, 50, 7))).table
    assert stats.ks_2samp(empty["resting_pulse"], reference["resting_pulse"]).pvalue > 0.01
    assert stats.ks_2samp(informed["resting_pulse"], reference["resting_pulse"]).pvalue < 1e-9


def test_a_client_is_shrunk_toward_the_reference_the_fewer_rows_it_has():
    model, random = fit(mechanism="clip")._fitted.model, np.random.default_rng(0)
    rows = [12_000, 56, 8] + random.normal(size=(10_000, 3)) * [300, 1, 0.1]
    clients = model.clients([rows[:0], rows[:1], rows])
    centres, spreads = model.rows(np.asarray(clients.loc)), np.asarray(clients.variance)
    assert centres[0, 2] == pytest.approx(PUBLIC["sleep_hours"].median(), abs=0.1)
    assert centres[0, 2] < centres[1, 2] < centres[2, 2] == 8
    assert np.all(spreads[0] > spreads[1])
    assert np.all(spreads[1] > 10 * spreads[2])


def test_constant_collinear_and_binary_columns_keep_their_form(kind):
    def widened(rows):
        minutes, active = 60 * rows["sleep_hours"], 1 * (rows["steps"] > 7000)
        return rows.assign(version=3, minutes=minutes, active=active)

    table = release(fit(public=widened(PUBLIC), mechanism=kind), widened(ROWS)).table
    assert set(table["version"]) == {3}
    assert set(table["active"]) == {0, 1}
    np.testing.assert_allclose(table["minutes"], 60 * table["sleep_hours"])


def test_arrays_without_a_client_column_are_one_client():
    mechanism = ps.tables.fit(PUBLIC[FEATURES].to_numpy(), ps.PureLDP(4))
    result = mechanism.release(ROWS[FEATURES].to_numpy()[:9])
    assert result.value.shape == result.table.shape == (1, 3)
    assert (mechanism.gamma, result.guarantee.epsilon, result.insecure) == (20.1, 4, False)
    with pytest.raises(ValueError, match=r"3 columns.*got shape \(9, 2\)"):
        mechanism.release(np.zeros((9, 2)))


def test_several_samples_share_the_total():
    result = release(fit(epsilon=12, num_samples=3, columns=["resting_pulse"]), ROWS)
    assert list(result.table) == ["subject", "resting_pulse"]
    assert result.table["subject"].tolist()[:4] == ["061", "061", "061", "062"]
    assert (result.guarantee.epsilon, result.band.epsilon) == (12, 4)
    means = (rows.groupby("subject")["resting_pulse"].mean() for rows in (result.table, ROWS))
    assert stats.pearsonr(*means).statistic > 0.8


@pytest.mark.slow
def test_gamma_is_chosen_from_public_clients_and_suits_them():
    alike = PUBLIC.assign(subject=np.arange(len(PUBLIC)) % 60)
    narrow = PUBLIC.groupby("subject")[FEATURES].transform(lambda x: x.mean() + (x - x.mean()) / 20)
    gammas = [
        fit(8, None, public, mechanism="clip").gamma for public in (alike, PUBLIC.assign(**narrow))
    ]
    assert gammas[0] < 109 <= gammas[1]


def test_ids_and_names_that_a_spreadsheet_would_run_stay_text():
    mechanism = fit(public=PUBLIC.rename(columns={"steps": "=steps"}), columns=["=steps"])
    rows = pd.DataFrame({"subject": ["=1+1", "@me", "-5", 'a,"b"'], "=steps": 5000})
    header, *lines = release(mechanism, rows).to_csv().splitlines()
    assert header == "subject,'=steps"
    assert [line.rpartition(",")[0] for line in lines] == ["-5", "'=1+1", "'@me", '"a,""b"""']


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"public": PUBLIC[:5]}, ValueError, "at least 10 public rows; got 5"),
        ({"public": PUBLIC[:5], "mechanism": "clip"}, ValueError, "10 complete public rows; got 5"),
        ({"public": PUBLIC.assign(steps=1e101)}, ValueError, "at most 1e.100.*'steps'"),
        ({"all_columns": True, "mechanism": "clip"}, ValueError, "plain numbers alone"),
        ({"public": PUBLIC.assign(steps=1), "columns": ["steps"]}, ValueError, "varies"),
        ({"columns": ["subject"]}, ValueError, "both the client column"),
        ({"columns": ["steps", "Steps"]}, ValueError, "twice"),
        ({"columns": "steps"}, TypeError, "list of names"),
        ({"gamma": 0.5}, ValueError, "gamma.*0.5"),
        ({"num_samples": 0}, ValueError, "num_samples"),
        ({"mechanism": "laplace"}, ValueError, "'clip' or 'mixture'"),
        ({"encoding": "latin-99"}, ValueError, "such as cp1252"),
    ],
)
def test_bad_input(options, error, message):
    with pytest.raises(error, match=message):
        fit(**options)
