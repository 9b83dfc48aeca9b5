"""Tables for a population: releases, their files, shuffling and estimates."""

import io
import json
from collections import Counter
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import privsample_ppl as ps
from models.make_example_tables import survey, visits
from privsample_ppl.pools.candidates import FreshPools
from privsample_ppl.privacy.randomness import Randomness
from privsample_ppl.tables.model.student_t import density

STORED = Path(__file__).with_name("version_2_population.json")
PUBLIC, PRIVATE = visits(range(200), 3), visits(range(200, 3200), 4)
PRIVATE = PRIVATE[
    PRIVATE.groupby("patient")["smoker"].transform("first") | (PRIVATE["clinic"] > 2000)
]
IDS = {"client_column": "patient"}


@pytest.fixture(scope="module")
def mechanism():
    return ps.tables.fit(PUBLIC, ps.PureLDP(6), all_columns=True, mechanism="population", **IDS)


@pytest.fixture(scope="module")
def release(mechanism):
    return mechanism.release(PRIVATE, insecure_seed=0, **IDS)


def test_every_kind_of_column_is_estimated_and_rows_stay_possible(mechanism, release):
    estimate = mechanism.estimate(release, **IDS)
    weights = 1 / PRIVATE.groupby("patient")["fee"].transform("size")
    summary = estimate.summary(0.99)
    for key, cells in (
        (("clinic", "share of 1150"), PRIVATE["clinic"] == 1150),
        (("smoker", "share of True"), PRIVATE["smoker"]),
        (("pain", "share of severe"), PRIVATE["pain"] == "severe"),
        (("drugs", "mean"), PRIVATE["drugs"]),
        (("date", "mean"), 2024 + PRIVATE["date"].dt.day_of_year / 366),
    ):
        assert summary["low"][key] < np.average(cells, weights=weights) < summary["high"][key]
    assert summary["high"]["clinic", "share of 1150"] < summary["public"]["clinic", "share of 1150"]
    late = estimate.mean(lambda row: row["date"].month > 6 and row["region"] == "west", 0.99)
    assert late.low < 0.5 * np.average(PRIVATE["region"] == "west", weights=weights) < late.high
    for rows in (release.table, estimate.synthetic()):
        assert len(rows) == PRIVATE["patient"].nunique()
        assert (rows["fee"] + rows["drugs"] - rows["total"]).abs().max() < 0.005
        assert (rows.groupby("clinic")["region"].nunique() == 1).all()
    assert len(estimate.plot().axes) == 9


def test_a_saved_mechanism_releases_the_same_rows(mechanism, release, tmp_path):
    mechanism.save(tmp_path / "m.json")
    loaded = ps.tables.load(tmp_path / "m.json")
    assert (loaded.kind, loaded.to_json()) == ("population", mechanism.to_json())
    assert loaded.release(PRIVATE, insecure_seed=0, **IDS).to_csv() == release.to_csv()


def test_the_stored_file_opens_whole_and_keeps_its_law():
    stored = ps.tables.load(STORED)
    assert stored.to_json() == STORED.read_text()
    assert stored.privacy == ps.ShuffledDP(1, 1e-6, 5000)
    # Releases that were made when the file was written must keep their likelihood.
    likelihood = stored.likelihood(STORED.with_suffix(".csv"), survey(range(2), 0, 40))
    assert float(likelihood.log_prob(np.array([1.0, 0.0]))) == pytest.approx(3.4305, abs=1e-3)


@pytest.mark.parametrize(
    ("change", "said"),
    [
        (lambda kernel: kernel.update(pull=-1), "kernel.pull: .*>= 0"),
        (lambda kernel: kernel.update(lower=0), "unknown field `lower`"),
        (lambda kernel: kernel["candidates"][0].pop(), "list of"),
        (lambda kernel: kernel["candidates"][2].__setitem__(0, 7), "can hold"),
        (lambda kernel: kernel["candidates"][0].__setitem__(0, None), "can hold"),
        (lambda kernel: kernel.update(candidates=[[30, 30], [4e4, 4e4], []]), "length >= 2"),
    ],
)
def test_a_faulty_kernel_is_refused(change, said, tmp_path):
    document = json.loads(STORED.read_text())
    change(document["kernel"])
    (tmp_path / "m.json").write_text(json.dumps(document))
    with pytest.raises(ValueError, match=f"not a valid mechanism file.*{said}"):
        ps.tables.load(tmp_path / "m.json")


@pytest.mark.filterwarnings("ignore::privsample_ppl.ClientWarning")
def test_one_clients_cells_change_nothing_in_anothers_release(mechanism):
    rows = PRIVATE[:300]
    is_first = rows["patient"] == rows["patient"].iloc[0]
    odd = rows[is_first][:1].assign(fee=1e300, region="moon", cholesterol=np.nan, pain=None)
    one, other = (
        mechanism.release(each, insecure_seed=0, **IDS).table
        for each in (rows, pd.concat([odd, rows[~is_first]]))
    )
    assert one[1:].equals(other[1:])
    assert "moon" not in set(other["region"])


def canonical(release):
    return Counter(release.table.drop(columns="patient", errors="ignore").itertuples(index=False))


def test_no_bad_line_stops_the_reading_or_takes_another_with_it(mechanism, release, tmp_path):
    header, *lines = release.to_csv().encode().splitlines()
    tail = lines[0].partition(b",")[2]
    bad = [b'x,"open', b"\x00\xff\xfe", b"a;b;c", lines[0] + b",more", b'"' + b"y" * 200_000 + b'"']
    impossible = [
        b"q1," + tail.replace(b",", b",1e999", 1),
        b"q2," + (b"1" + b" " * 3000 + b"\xe9,") * 8 + b"=1+1",
    ]
    mixed = [header, *bad, *lines[:9], b"", header, *impossible, lines[0], b"," + tail, *lines[9:]]
    (tmp_path / "a.csv").write_bytes(b"\n".join(mixed[:100]))
    (tmp_path / "b.csv").write_bytes(b"\r\n".join([header, *mixed[100:], lines[1]]))
    (tmp_path / "c.csv").write_bytes(b"PK\x03\x04")
    with pytest.warns(ps.UtilityWarning) as caught:
        joined = mechanism.shuffle(sorted(tmp_path.iterdir()), **IDS)
    assert canonical(joined) == canonical(release)
    said = " ".join(str(each.message) for each in caught)
    assert "c.csv" in said
    for count, why in ((5, "are malformed"), (2, "this mech"), (2, "repeat an"), (1, "have no id")):
        assert f"{count} of {len(lines) + 10:,} rows that {why}" in said


@pytest.mark.parametrize(
    "save",
    [
        lambda table, path: table.to_csv(path, sep=";", decimal=",", encoding="utf-8-sig"),
        lambda table, path: table.iloc[:, ::-1].to_csv(path, sep="\t", encoding="utf-16"),
        lambda table, path: table.astype({"fee": "float32"}).to_parquet(path),
        lambda table, path: table[:].to_excel(path, engine="openpyxl", index=False),
    ],
)
def test_releases_that_were_saved_again_are_still_known(mechanism, release, save, tmp_path):
    table = pd.read_csv(io.StringIO(release.to_csv()))[:200]
    with (tmp_path / "again").open("wb") as file:
        save(table, file)
    assert len(mechanism.shuffle(tmp_path / "again", **IDS).table) == 200


def test_what_cannot_be_corrected_is_refused(mechanism, release, tmp_path):
    options = {"all_columns": True, **IDS}
    energy = ps.tables.fit(PUBLIC, ps.PureLDP(6), **options)
    with pytest.raises(ValueError, match="--for population"):
        energy.estimate(release)
    with pytest.raises(ValueError, match="very mechanism"):
        mechanism.estimate(energy.release(PRIVATE[:300], **IDS), **IDS)
    (tmp_path / "a.csv").write_text(release.to_csv())
    with pytest.raises(ValueError, match="once"):
        mechanism.estimate([tmp_path / "a.csv", tmp_path / "." / "a.csv"])
    with pytest.warns(ps.UtilityWarning, match="--client-column"):
        assert mechanism.shuffle(release).insecure
    with pytest.raises(ValueError, match="band differs"):
        ps.tables.load(STORED).shuffle(release)


def test_another_surveys_rows_are_refused_with_or_without_their_release(tmp_path):
    """Few rows are possible here, so that most of another list's are in this one by chance."""
    levels = np.random.default_rng(0).choice(list("abcd"), (3000, 7), p=[0.7, 0.1, 0.1, 0.1])
    rows, options = pd.DataFrame(levels, columns=list("tuvwxyz")), {"row_per_client": True}
    ours, theirs = (
        ps.tables.fit(public, ps.PureLDP(3), all_columns=True, mechanism="population", gamma=9)
        for public in (rows[:300], rows[300:600])
    )
    own, other = (each.release(rows, insecure_seed=0, **options) for each in (ours, theirs))
    with pytest.raises(ValueError, match="another reference or list"):
        ours.shuffle([own, other])
    with pytest.raises(ValueError, match=r"got \d{3} rows .* among 3,000, so another one"):
        ours.shuffle(other.table)
    with pytest.warns(ps.UtilityWarning, match="3,000 of 6,000 rows .* another mechanism"):
        mixed = ours.shuffle([own, other.table])
    assert canonical(ours.shuffle(mixed)) == canonical(own)


NUMBERS = pd.DataFrame({"level": np.random.default_rng(0).normal(size=100)})


def shuffled(kind, num_clients):
    budget = ps.ShuffledDP(0.5, 1e-6, num_clients)
    return ps.tables.fit(NUMBERS, budget, mechanism=kind, gamma=9)


@pytest.mark.parametrize("kind", ["energy", "clip", "mixture"])
@pytest.mark.parametrize("method", ["nuts", "slice"])
def test_a_device_cannot_stand_out_by_its_method(kind, method):
    for num_clients, shuffle in ((100, False), (101, True)):
        with pytest.raises(ValueError, match="stand out"):
            shuffled(kind, num_clients).release(
                NUMBERS, method=method, row_per_client=True, shuffle=shuffle
            )


def test_a_whole_shuffled_batch_may_use_mcmc_though_it_goes_in_chunks(monkeypatch):
    monkeypatch.setattr(density, "_CLIENTS_AT_ONCE", 100)
    # The chain has tests of its own, and takes long to compile.
    monkeypatch.setattr(ps.ClipMechanism, "_draw_by_mcmc", ps.ClipMechanism._draw_from_pool)
    own = shuffled("energy", 200)
    release = own.release(
        pd.concat([NUMBERS] * 2), method="slice", row_per_client=True, shuffle=True
    )
    assert (release.method, release.guarantee, len(release.table)) == ("slice", own.guarantee, 200)


@pytest.mark.parametrize("kind", ["energy", "population", "clip", "mixture"])
def test_no_row_shows_its_devices_precision(kind, tmp_path):
    """The column has seven digits, so its cells would show a score that float32 cannot hold."""
    shuffled(kind, 1000).save(tmp_path / "m.json")
    found = []
    for is_double in (False, True):
        with jax.enable_x64(is_double):
            own = ps.tables.load(tmp_path / "m.json")
            release = own.release(NUMBERS, row_per_client=True, insecure_seed=0)
        found.append((release.to_csv(), release.value.dtype, list(release.table.dtypes)))
    assert found[0] == found[1]


def test_every_order_is_equally_likely():
    randomness = Randomness(0)
    counts = Counter(tuple(randomness.order(4)) for _ in range(12_000))
    assert len(counts) == 24
    assert stats.chisquare(list(counts.values())).pvalue > 0.01


@pytest.mark.parametrize("kind", ["energy", "population"])
def test_shuffled_rows_show_neither_ids_nor_order(kind, monkeypatch):
    sharing, draw = [], FreshPools.draw
    monkeypatch.setattr(FreshPools, "draw", lambda *a: sharing.append(a[1]) or draw(*a))
    options = {"client_column": "person"}
    own = ps.tables.fit(
        survey(range(300), 0, 45).iloc[:, :2], ps.PureLDP(3), mechanism=kind, **options
    )
    rows = pd.DataFrame({"person": range(300), "age": np.linspace(20, 70, 300).round()})
    mixed = own.release(rows, insecure_seed=0, shuffle=True, **options)
    assert set(sharing) <= {1}  # The proof needs a pool for each client.
    assert (list(mixed.table), mixed.index) == (["age"], None)
    plain = own.release(rows, insecure_seed=0, **options)
    trend = [stats.spearmanr(each.value[:, 0], range(300))[0] for each in (plain, mixed)]
    assert trend[0] > 0.5 > 0.15 > abs(trend[1])


def test_the_gaps_in_a_long_tail_of_counts_do_not_swell_the_references_mean():
    counts = np.random.default_rng(0).negative_binomial(0.4, 0.08, 1000).clip(max=80)
    own = ps.tables.fit(
        pd.DataFrame({"visits": counts}), ps.PureLDP(1), mechanism="population", gamma=2.5
    )
    candidates = json.loads(own.to_json())["kernel"]["candidates"][0]
    assert np.mean(candidates) == pytest.approx(counts.mean(), rel=0.12)
