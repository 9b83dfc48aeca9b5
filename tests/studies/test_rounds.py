"""The device's side: the guarantee holds for any client and any round."""

import json
import math
import warnings

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import privsample_ppl as ps
from privsample_ppl.privacy.curve import Curve
from privsample_ppl.studies.questions import band_of

X = np.array([0.5, -1.0, 2.0])
GOOD = {"x": X, "y": X}


class Raising:
    def __array__(self, *args, **kwargs):
        raise RuntimeError("unreadable")


BAD_CLIENTS = [
    {"x": X, "y": np.array([1.0, np.nan, 0.0])},
    {"x": np.full(3, np.inf), "y": X},
    {"x": X, "y": X[:2]},
    {"x": X, "y": ["a", "b", "c"]},
    {"x": X, "y": Raising()},
    {"x": X},
    {"x": X, "y": X, "z": X},
    None,
]


def even_questions(document):
    for question in document["questions"]:
        question["weight"] = 1


def sent(answers):
    """All that leaves a device, but for the random identifier."""
    return [json.loads(answer.to_json()) | {"identifier": None} for answer in answers]


def test_far_apart_clients_are_told_apart_no_better_than_epsilon_allows(edited_round):
    def only_scores(document):
        del document["questions"][1:]

    def odds(epsilon):
        asked, counts = edited_round(only_scores, ps.PureLDP(epsilon)), []
        for seed, level in enumerate([1e4, -1e4]):
            clients = [{"x": np.zeros(3), "y": np.full(3, level)}] * 1000
            answers = asked.release(clients, insecure_seed=seed)
            counts.append(sum(answer.record.value[0] > 0.7 for answer in answers))
        return stats.binomtest(counts[0], sum(counts), math.e / (1 + math.e), "greater").pvalue

    assert odds(1.0) > 0.01
    assert odds(2.0) < 1e-4  # So the test would see a wider band.


def test_bad_data_change_neither_the_question_nor_the_form_of_an_answer(edited_round):
    asked = edited_round(even_questions)
    good = sent(asked.release([GOOD] * len(BAD_CLIENTS), insecure_seed=1))
    with pytest.warns(ps.ClientWarning, match="8 clients' data.*do not pass it on"):
        bad = sent(asked.release(BAD_CLIENTS, insecure_seed=1))
    assert {answer["question"] for answer in good} == {"score", "slope"}
    for ours, theirs in zip(good, bad, strict=True):
        assert ours | {"value": len(ours["value"])} == theirs | {"value": len(theirs["value"])}
        assert theirs["value"] == np.round(theirs["value"], 6).tolist()


def test_a_client_answers_even_where_warnings_are_errors(edited_round, monkeypatch):
    asked, shown = edited_round(even_questions), []
    warnings.simplefilter("error")
    monkeypatch.setattr(warnings, "showwarning", lambda *what: shown.append(what))
    assert asked.release(BAD_CLIENTS[4]).to_json()
    assert shown[0][1] is ps.ClientWarning


def test_clients_without_rows_and_frames_answer_without_a_warning(edited_round):
    asked, frame = edited_round(even_questions), pd.DataFrame(GOOD)
    assert len(asked.release([{}, {"x": [], "y": []}])) == 2
    assert sent(asked.release([dict(frame)], insecure_seed=0)) == sent(
        asked.release([GOOD], insecure_seed=0)
    )


@pytest.mark.filterwarnings("ignore::privsample_ppl.ClientWarning")
def test_no_clients_data_touch_anothers_answer(edited_round, hierarchy, make_clients):
    """Not through padding, the grouping by rows, a compiled program, or a failure."""
    asked, clients = edited_round(even_questions), make_clients(80)
    others = [*BAD_CLIENTS, {}, {"x": X[:1], "y": 1e30 * X[:1]}, *make_clients(10, intercept=99)]
    changed = list(clients)
    changed[::4] = others
    kept = np.arange(80) % 4 > 0
    before, after = (np.array(sent(asked.release(c, insecure_seed=0))) for c in (clients, changed))
    assert list(before[kept]) == list(after[kept])
    assert list(before[~kept]) != list(after[~kept])

    words = np.arange(320, dtype=np.uint32).reshape(80, 4)
    before, after = (
        hierarchy.client_scores(np.ones(2), each, words, is_batch=True)[0].integrated[kept]
        for each in (clients, changed)
    )
    assert before.tobytes() == after.tobytes()


def test_a_failure_in_a_compiled_program_stays_with_its_client(
    edited_round, make_clients, monkeypatch
):
    from privsample_ppl.bayes.hierarchies import batches

    asked, clients, working = edited_round(even_questions), make_clients(20), batches._block_scores
    before = sent(asked.release(clients, insecure_seed=0))

    def failing(shared, own, *static):
        if (own[0].covariates["x"] == 77).any():
            raise MemoryError
        return working(shared, own, *static)

    monkeypatch.setattr(batches, "_block_scores", failing)
    with pytest.warns(ps.ClientWarning, match="A client's data.*MemoryError"):
        after = asked.release([{"x": np.full(3, 77), "y": X}, *clients[1:]], insecure_seed=0)
    assert sent(after)[1:] == before[1:]


@pytest.mark.parametrize(
    ("part", "key", "value"),
    [
        ("settings", "centre", [math.nan, 0]),
        ("settings", "centre", [0.0] * 3),
        ("settings", "centre", [1e300, 0]),
        ("settings", "whitening", [[1, 0]]),
        ("settings", "radius", 0),
        ("settings", "code", "import os"),
        ("question", "pool_size", 10**12),
        ("question", "pool_size", 7),
        ("question", "top", 4000),
        ("question", "weight", 0),
        ("question", "name", "slope"),
        ("question", "privacy", {"notion": "pure", "epsilon": -1}),
    ],
)
def test_a_malformed_round_is_refused_before_any_client_is_seen(edited_round, part, key, value):
    def edit(document):
        (document["questions"][0] if part == "question" else document[part])[key] = value

    with pytest.raises(ValueError, match="not a valid round file"):
        edited_round(edit)


@pytest.mark.filterwarnings("ignore::privsample_ppl.ClientWarning")
@pytest.mark.parametrize(
    "settings",
    [
        {"centre": [1e30, -1e30]},
        {"whitening": [[1e30, 1e30], [0, 0]], "radius": 1e-30},
        {"whitening": [[0, 0], [0, 0]], "expected_slope": [[1e30, 0], [-1e30, 0]]},
    ],
)
def test_extreme_rounds_get_ordinary_answers(edited_round, make_clients, settings):
    def edit(document):
        even_questions(document)
        document["settings"] |= settings

    for answer in sent(edited_round(edit).release(make_clients(20), insecure_seed=0)):
        assert len(answer["value"]) == {"score": 2, "slope": 3}[answer["question"]]
        assert np.linalg.norm(answer["value"]) == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize(
    "budget",
    [
        {"notion": "pure", "epsilon": 2.001},
        {"notion": "approximate", "epsilon": 0.1, "delta": 0.9},
        {"notion": "shuffled", "epsilon": 0.1, "delta": 1e-6, "num_clients": 10**10},
    ],
)
def test_the_cap_binds_the_local_epsilon_of_every_question(edited_round, budget):
    assert edited_round(lambda _: None, max_epsilon=2).epsilon == 2
    with pytest.raises(ValueError, match="at most 2; got"):
        edited_round(lambda file: file["questions"][-1].update(privacy=budget), max_epsilon=2)


def test_a_round_about_other_sites_is_refused(hierarchy, tmp_path):
    def positive_slope(x, y=None):
        intercept = numpyro.sample("intercept", dist.Normal(0.0, 10.0))
        slope = numpyro.sample("slope", dist.HalfNormal(10.0))
        numpyro.sample("y", dist.Normal(intercept + slope * x), obs=y)

    ps.Study(hierarchy, ps.PureLDP(2), num_clients=2000).round.save(tmp_path / "round.json")
    for shared in (["intercept", "slope"], ["intercept"]):
        other = ps.bayes.Hierarchy(positive_slope, shared, ["y"], [{"x": X}])
        with pytest.raises(ValueError, match="a round about this model"):
            ps.Round.load(tmp_path / "round.json", other)


@pytest.mark.parametrize(
    "privacy",
    [
        ps.PureLDP(3),
        ps.ApproxLDP(2, 0.01),
        ps.GaussianLDP(1.5),
        ps.FunctionalLDP(lambda rate: max(0, 1 - 9 * rate, (1 - rate) / 9)),
    ],
    ids=repr,
)
def test_a_device_finds_the_widest_bands_that_the_notion_allows(edited_round, privacy):
    for question in edited_round(lambda _: None, privacy).record.questions:
        band = band_of(question)
        assert privacy.allows(Curve(band.alpha, band.epsilon))
        assert not privacy.allows(Curve(band.alpha, band.epsilon + 0.001))


def test_shuffling_counts_only_those_who_answer_one_question_of_one_round(hierarchy, make_clients):
    study, clients = (
        ps.Study(hierarchy, ps.ShuffledDP(1, 1e-4, 600), num_clients=600),
        make_clients(600),
    )
    with pytest.raises(ValueError, match="who would have less privacy"):
        study.run(clients[:500])
    assert not study.num_answers

    study.add(study.round.release(clients[:5], insecure_seed=0))
    assert study.status().shuffled_epsilon.max() > 1
    with pytest.warns(ps.UtilityWarning) as warned:
        study.estimate()
    assert any("After shuffling they have ε" in str(each.message) for each in warned)

    with warnings.catch_warnings(action="ignore", category=ps.UtilityWarning):
        study.run(clients[5:], insecure_seed=0)
    table = study.status()
    assert (table.shuffled_epsilon <= 1).all()
    assert table.epsilon.max() > 2
    last, count = study.round.record.questions[0], int(table.answers.iloc[-2])
    assert ps.Guarantee(band_of(last)).shuffled(count, 1e-4) == table.shuffled_epsilon.iloc[-2]


def test_a_shuffled_batch_loses_its_order(edited_round):
    def lean(budget):
        def edit(document):
            document["questions"] = [document["questions"][0] | {"privacy": budget}]

        clients = [{"x": np.zeros(3), "y": np.full(3, level)} for level in [99] * 100 + [-99] * 100]
        answers = edited_round(edit).release(clients, insecure_seed=0)
        return np.mean([answer.record.value[0] for answer in answers[:100]])

    assert lean({"notion": "pure", "epsilon": 4}) > 0.5
    assert abs(lean({"notion": "shuffled", "epsilon": 1, "delta": 1e-4, "num_clients": 5000})) < 0.2


def test_answers_are_fresh_unless_a_seed_is_given(edited_round):
    asked = edited_round(even_questions)
    first, second = (asked.release([GOOD])[0].record for _ in range(2))
    assert first.identifier != second.identifier
    assert first.value.tolist() != second.value.tolist()


def test_a_count_given_as_a_float_spoils_no_later_client():
    def repeated(count, y=None):
        numpyro.sample(
            "y", dist.Normal(numpyro.sample("mean", dist.Normal()), jnp.ones(count)), obs=y
        )

    hierarchy = ps.bayes.Hierarchy(repeated, ["mean"], ["y"], [{"count": 3}])
    clients, words = (
        [{"count": count, "y": X} for count in (3.0, 3, 3.5)],
        np.zeros((3, 4), "uint32"),
    )
    scores, _ = hierarchy.client_scores(np.zeros(1), clients, words, is_batch=False)
    assert scores.integrated[:2, 0, 0] == pytest.approx([X.sum()] * 2)
    assert list(scores.errors) == [2]
