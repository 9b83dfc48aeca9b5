"""A table's device: the guarantee holds for any rows and any round, and everyone answers."""

import json
import math
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import privsample_ppl as ps
from privsample_ppl.privacy.randomness import Randomness
from privsample_ppl.studies.questions import band_of
from privsample_ppl.studies.rounds import read_answer
from privsample_ppl.studies.tables.answering import leaves_of, release_leaves
from privsample_ppl.studies.tables.evidence import LeafLaw

STORED_ROUND = Path(__file__).with_name("version_1_round.json")
STORED_ANSWER = Path(__file__).with_name("version_1_answer.json")
PERSON = {
    "area": "town",
    "works": True,
    "hours": 40,
    "health": "good",
    "travel": "bus",
    "moved": "2015-03-01",
}


def edited(edit, **options):
    document = json.loads(STORED_ROUND.read_text())
    edit(document)
    return ps.Round.parse(json.dumps(document), **options)


def by_hand(document):
    """Two trees: by area and then by hours; and by health, with a leaf to spare."""
    settings = document["settings"]
    settings["cuts"][2] = [30.0]
    settings["rankings"] = [
        {"feature": 0, "ranks": [0, 1, 0]},
        {"feature": 2, "ranks": [0, 1, 0]},
        {"feature": 3, "ranks": [0, 1, 2, 0]},
    ]
    settings["splits"] = [[[0, 0, 0], [0, 1, 0]], [[0, 2, 1], [0, 2, 2]]]
    document["questions"][0] |= {"pool_size": 6, "top": 2}
    document["questions"][0]["privacy"] = {"notion": "pure", "epsilon": 1.0}


def counts_of(asked, rows, **reading):
    answers = asked.release(pd.DataFrame(rows), insecure_seed=0, **reading)
    return np.bincount([answer.record.index for answer in answers], minlength=6)


def fits(counts, weights):
    return stats.chisquare(counts, counts.sum() * np.divide(weights, np.sum(weights))).pvalue > 1e-3


@pytest.mark.parametrize(
    ("changes", "own"),
    [({}, [2, 4]), ({"hours": 29.5, "health": ""}, [0, 3]), ({"area": "land"}, [1, 4])],
)
def test_an_answer_is_randomised_response_on_a_random_tree(changes, own):
    counts = counts_of(edited(by_hand), [PERSON | changes] * 6000, row_per_client=True)
    is_own = np.isin(np.arange(6), own)
    assert fits(counts, np.where(is_own, math.e, 1))
    assert not fits(counts, np.where(is_own, math.exp(1.2), 1))


@pytest.mark.parametrize(
    ("changes", "own"),
    [({}, [2, 4]), ({"health": "poor"}, [1, 3]), ({"health": "poor", "hours": ""}, [0, 3])],
)
@pytest.mark.filterwarnings("ignore::privsample_ppl.ClientWarning")
def test_the_first_shortcut_that_fits_overrules_the_splits(changes, own):
    asked = edited(setting("settings", "shortcuts", to=[[[2, 2, 0], [3, 0, 1]], []]))
    counts = counts_of(asked, [PERSON | changes] * 6000, row_per_client=True)
    is_own = np.isin(np.arange(6), own)
    assert fits(counts, np.where(is_own, math.e, 1))
    assert not fits(counts, np.where(is_own, math.exp(1.2), 1))
    assert asked.digest != edited(by_hand).digest


def test_the_analysts_law_is_the_devices():
    asked = edited(by_hand)
    law = LeafLaw(asked.record.settings, band_of(asked.record.questions[0]))
    chances = law(np.array([[0, 1, 40, 2, 1, 0, 16000.0]])).chances(np.ones(1))
    np.testing.assert_allclose(chances * 2 * (math.e + 2), [1, 1, math.e, 1, math.e, 1], rtol=1e-6)


def test_a_client_with_several_rows_answers_for_a_random_one():
    rows = [
        PERSON | {"id": index // 2, "area": ["town", "land"][index % 2]} for index in range(8000)
    ]
    half = (1 + math.e) / 2
    assert fits(counts_of(edited(by_hand), rows, client_column="id"), [1, half, half, 1, math.e, 1])


@pytest.mark.parametrize("suggestion", [np.nan, np.inf, -1.0, 0.5, 3.0, 1e300])
def test_a_suggestion_that_is_no_leaf_is_flat(suggestion):
    record = edited(by_hand).record
    suggestions, band = np.full((3000, 2), suggestion), band_of(record.questions[0])
    indices = release_leaves(suggestions, record.settings, band, Randomness(0))
    assert fits(np.bincount(indices), np.ones(6))


def test_leaves_are_those_that_the_format_describes():
    document = json.loads(STORED_ROUND.read_text())["settings"]
    random = np.random.default_rng(0)
    rows = np.column_stack([random.choice([-1, np.nan, *cuts], 40) for cuts in document["cuts"]])

    def leaf_of(row, splits):
        leaf = 0
        for number, (split, index, threshold) in enumerate(splits, 1):
            ranking = document["rankings"][index]
            cell, cuts = row[ranking["feature"]], document["cuts"][ranking["feature"]]
            state = len(cuts) + 1 if math.isnan(cell) else sum(cut <= cell for cut in cuts)
            if leaf == split and ranking["ranks"][state] > threshold:
                leaf = number
        return leaf

    expected = [[leaf_of(row, splits) for splits in document["splits"]] for row in rows]
    assert leaves_of(rows, ps.Round.load(STORED_ROUND).record.settings).tolist() == expected


@pytest.mark.parametrize(
    "client",
    [
        PERSON | {"hours": 1e300},
        PERSON | {"hours": "lots"},
        PERSON | {"hours": -np.inf},
        PERSON | {"area": "moon"},
        PERSON | {"area": "\ud800"},
        PERSON | {"travel": "bus,rocket"},
        PERSON | {"moved": "yesterday"},
        PERSON | {"moved": object()},
        {"area": "town"},
        {"name": "nobody"},
        pd.DataFrame(columns=list(PERSON)),
        None,
    ],
    ids=lambda client: ascii(client)[-40:] if not isinstance(client, dict) else "",
)
def test_a_client_answers_whatever_its_cells_hold(client, recwarn):
    asked = ps.Round.load(STORED_ROUND)
    warnings.simplefilter("error")
    sent = json.loads(asked.release(client).to_json())
    assert set(sent) == {"format", "version", "round", "identifier", "question", "index"}
    assert 0 <= sent["index"] < asked.record.questions[0].pool_size


def test_one_row_may_be_a_dict_a_series_or_a_frame():
    asked, frame = edited(by_hand), pd.DataFrame([PERSON])
    for seed in range(5):
        answers = [
            asked.release(each, insecure_seed=seed) for each in (PERSON, frame.iloc[0], frame)
        ]
        assert len({answer.record.index for answer in answers}) == 1


def test_its_owner_is_told():
    with pytest.warns(ps.ClientWarning, match="'hours' are outside its range"):
        ps.Round.load(STORED_ROUND).release(PERSON | {"hours": 2000})


def test_one_clients_cells_change_no_other_answer():
    def indices(first):
        rows = pd.DataFrame([PERSON | first] + [PERSON] * 50)
        answers = ps.Round.load(STORED_ROUND).release(rows, row_per_client=True, insecure_seed=0)
        return [answer.record.index for answer in answers[1:]]

    with pytest.warns(ps.ClientWarning):
        assert indices({"hours": "1,5 or so", "moved": "1/2/03", "area": 7}) == indices({})


def test_a_file_that_is_not_there_spends_nothing(tmp_path):
    with pytest.raises((ValueError, OSError), match="absent"):
        ps.Round.load(STORED_ROUND).release(tmp_path / "absent.csv")


def setting(*path, to):
    def edit(document):
        by_hand(document)
        for key in path[:-1]:
            document = document[key]
        document[path[-1]] = to

    return edit


@pytest.mark.parametrize(
    "edit",
    [
        setting("questions", 0, "top", to=1),
        setting("questions", 0, "pool_size", to=4),
        setting("questions", 0, "name", to="score"),
        setting("settings", "splits", 0, 0, to=[1, 0, 0]),
        setting("settings", "splits", 0, 0, to=[0, 3, 0]),
        setting("settings", "splits", 0, 0, to=[0, -1, 0]),
        setting("settings", "splits", to=[]),
        setting("settings", "splits", to=[[[0, 0, 0]]] * 1025),
        setting("settings", "shortcuts", to=[[[0, 0, 0]]]),
        setting("settings", "shortcuts", to=[[0, 0, 0], []]),
        setting("settings", "shortcuts", to=[[[7, 0, 0]], []]),
        setting("settings", "shortcuts", to=[[[0, 3, 0]], []]),
        setting("settings", "shortcuts", to=[[[0, 0, 3]], []]),
        setting("settings", "shortcuts", to=[[[0, 0, 0]] * 8193] * 2),
        setting("settings", "rankings", 0, "ranks", to=[0, 1]),
        setting("settings", "rankings", 0, "feature", to=7),
        setting("settings", "cuts", 6, to=[2.0, 1.0]),
        setting("settings", "cuts", 6, to=[[1.0]]),
        setting("settings", "cuts", 6, to=list(range(1001))),
        setting("subject", "codebook", "fields", slice(0, 1), to=[]),
        setting("settings", "kind", to="hierarchy"),
    ],
)
def test_a_bent_round_is_refused_before_any_client_is_read(edit):
    with pytest.raises(ValueError, match="not a valid round file"):
        edited(edit)


def test_the_cap_binds():
    assert edited(by_hand, max_epsilon=1).epsilon == 1
    with pytest.raises(ValueError, match=r"at most 0\.9"):
        edited(by_hand, max_epsilon=0.9)


def test_a_device_with_its_own_schema_refuses_other_columns(form):
    ps.Round.load(STORED_ROUND, form)
    fields = json.loads(form.to_json())["fields"]
    for own in (fields[1:], [fields[0] | {"categories": ["town", "sea"]}, *fields[1:]]):
        with pytest.raises(ValueError, match="'area'"):
            ps.Round.load(STORED_ROUND, ps.tables.Schema({"fields": own}))


def test_a_stored_answer_belongs_to_the_stored_round():
    asked, answer = ps.Round.load(STORED_ROUND), read_answer(STORED_ANSWER)
    assert answer.round == asked.digest
    assert asked.record.question_of(answer) == 0
    assert "'hours' (number): 0 to 1000; asked only if" in asked.describe()


def test_a_device_needs_neither_jax_nor_the_analysts_libraries():
    code = f"""
import sys
import privsample_ppl as ps
ps.Round.load({str(STORED_ROUND)!r}).release({PERSON!r})
heavy = {{"jax", "sqlalchemy", "scipy.optimize", "privsample_ppl.studies.tables.information"}}
assert not heavy & set(sys.modules)
"""
    subprocess.run([sys.executable, "-W", "error", "-c", code], check=True)
