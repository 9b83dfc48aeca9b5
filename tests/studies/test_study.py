"""The analyst's side: estimates against exact answers, doubts, bad answers, and files."""

import json
import math
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

import privsample_ppl as ps

HERE = Path(__file__).parent
TRUTH = np.array([1.0, -0.5])


def new_study(hierarchy, count=1500, epsilon=4):
    return ps.Study(hierarchy, ps.PureLDP(epsilon), num_clients=count)


def collect(study, clients, change=lambda answer: answer):
    """Ask the clients in their order, a hundred at a time."""
    for start in range(0, len(clients), 100):
        answers = study.round.release(clients[start : start + 100], insecure_seed=start)
        study.add([change(answer) for answer in answers])
    return study


@pytest.fixture(scope="module")
def estimate(hierarchy, make_clients):
    return new_study(hierarchy).run(make_clients(1500), insecure_seed=0)


def test_the_estimate_is_near_least_squares_on_the_pooled_data(estimate, make_clients):
    x, y = (np.concatenate([client[name] for client in make_clients(1500)]) for name in "xy")
    table = estimate.summary()
    assert list(table.index) == ["intercept", "slope"]
    assert (np.abs(table["mean"] - np.polyfit(x, y, 1)[::-1]) < 2.5 * table.sd).all()
    assert (table.sd * math.sqrt(len(x))).between(1.1, 1.7).all()  # over the pooled standard error
    assert np.allclose(table.high - table.low, 2 * 1.645 * table.sd, rtol=0.05)
    assert (estimate.num_answers, estimate.doubts) == (1500, ())


def test_the_forecast_gives_the_widths_before_anyone_is_asked(estimate, hierarchy):
    study, table = new_study(hierarchy), estimate.summary(0.8)
    forecast = study.forecast({"slope": -0.5}, level=0.8)
    assert np.allclose(forecast.width, table.high - table.low, rtol=0.15)
    assert not study.num_answers
    assert (new_study(hierarchy, epsilon=1).forecast().sd > 2 * forecast.sd).all()
    with pytest.raises(ValueError, match=r"shared sites.*got 'tilt'"):
        study.forecast({"tilt": 1})


def test_the_posterior_is_plotted_and_handed_to_arviz(estimate):
    posterior = estimate.to_arviz()["posterior"]
    assert np.array_equal(posterior["slope"].to_numpy().ravel(), estimate.draws["slope"])
    figure = estimate.plot(Figure(layout="constrained"), beside={"slope": np.linspace(-1, 0, 50)})
    assert [(axes.get_title(), len(axes.patches)) for axes in figure.axes] == [
        ("intercept", 1),
        ("slope", 2),
    ]
    with pytest.raises(ValueError, match="own sites"):
        estimate.reference()


def test_a_start_far_from_the_truth_is_left_or_doubted(hierarchy, make_clients):
    clients = make_clients(1500, intercept=30.0)
    table = new_study(hierarchy).run(clients, insecure_seed=0).summary()
    assert abs(table["mean"]["intercept"] - 30) < 3 * table.sd["intercept"] < 0.15
    with pytest.warns(ps.UtilityWarning) as warned:
        collect(new_study(hierarchy), clients[:100]).estimate()
    assert any("has not settled" in str(each.message) for each in warned)


def test_unlike_stand_ins_are_corrected_for_and_doubted(hierarchy, make_clients):
    clients = make_clients(3000, shift=1.5)
    with pytest.warns(ps.UtilityWarning, match="stand-ins are unlike"):
        table = new_study(hierarchy, 3000).run(clients, insecure_seed=0).summary()
    design = np.vander(np.concatenate([client["x"] for client in clients]), 2, increasing=True)
    pooled = np.sqrt(np.diagonal(np.linalg.inv(design.T @ design)))
    assert (table.sd / pooled).between(1.1, 2.1).all()  # Uncorrected, the intercept's is 0.8.
    assert (np.abs(table["mean"] - TRUTH) < 3 * table.sd).all()


@pytest.mark.parametrize("later", [1.4, 5.0])
def test_early_and_late_clients_who_differ_are_doubted(hierarchy, make_clients, later):
    study = collect(new_study(hierarchy), make_clients(700) + make_clients(800, 1, intercept=later))
    with pytest.warns(ps.UtilityWarning) as warned:
        study.estimate()
    assert any("rounds disagree" in str(each.message) for each in warned)


def test_answers_that_are_all_noise_are_doubted(hierarchy):
    with pytest.warns(ps.UtilityWarning) as warned:
        new_study(hierarchy).run([{}] * 1500, insecure_seed=0)
    assert any("pure noise" in str(each.message) for each in warned)


def test_hostile_devices_move_the_estimate_by_a_bounded_amount(hierarchy, make_clients):
    clients, turns = make_clients(3000), iter(range(3000))

    def one_in_a_hundred_lies(answer):
        if next(turns) % 100:
            return answer
        return json.loads(answer.to_json()) | {"question": "score", "value": [1.0, 0.0]}

    honest = collect(new_study(hierarchy, 3000), clients).estimate().summary()
    attacked = collect(new_study(hierarchy, 3000), clients, one_in_a_hundred_lies).estimate()
    moved = (attacked.summary()["mean"] - honest["mean"]) / honest.sd
    assert attacked.num_answers == 3000
    assert 0 < moved["intercept"] < 2 * 30 * math.sqrt(2 / 3000)  # the bound in docs/studies.md
    assert abs(moved["slope"]) < 2 * 30 * math.sqrt(2 / 3000)


def test_bad_answers_are_counted_and_left_out(hierarchy, make_clients):
    study, other = new_study(hierarchy), new_study(hierarchy)
    answer, late = study.round.release(make_clients(2), insecure_seed=0)
    good = json.loads(answer.to_json()) | {"question": "score", "value": [0.6, 0.8]}
    malformed = [
        *(
            good | {"value": value}
            for value in ([60, 80], [0, 0], [1], [math.nan, 1], [[1, 0]], "1")
        ),
        *(good | change for change in ({"identifier": "me"}, {"version": 2}, {"question": "age"})),
        *(b"\xff", "[" * 10**4, " " * 10**6, None, 3),
    ]
    assert study.add(malformed) == 0
    assert study.add([answer, answer.to_json(), *other.round.release(make_clients(1))]) == 1
    assert study.left_out == {"malformed": len(malformed), "repeated": 1, "foreign": 1}

    collect(study, make_clients(100))
    before = study.status().answers[0].sum()
    assert study.round.digest != late.record.round
    assert study.add(late.to_json().encode()) == 1
    assert study.status().answers[0].sum() == before + 1


def test_devices_that_choose_their_question_are_doubted(hierarchy, make_clients):
    def choose_slope(answer):
        return json.loads(answer.to_json()) | {"question": "slope", "value": [1.0, 0.0, 0.0]}

    study = collect(
        collect(new_study(hierarchy), make_clients(300)), make_clients(100), choose_slope
    )
    with pytest.warns(ps.UtilityWarning) as warned:
        study.estimate()
    assert any("fair coins" in str(each.message) for each in warned)


def test_too_few_clients_are_refused_before_any_is_asked(hierarchy, make_clients):
    with pytest.raises(ValueError, match=r"at least \d+ clients for 2 shared numbers.*got 100"):
        new_study(hierarchy, 100, epsilon=1)
    study = new_study(hierarchy)
    with pytest.raises(ValueError, match="at least 20 clients"):
        study.run(make_clients(5))
    with pytest.raises(TypeError, match="a dict for each client"):
        study.run(make_clients(1)[0])
    with pytest.raises(ValueError, match="answers to estimate from"):
        study.estimate()


def test_more_clients_than_planned_are_all_used(hierarchy, make_clients):
    study = new_study(hierarchy, 200)
    assert study.run(iter(make_clients(500)), insecure_seed=0).num_answers == 500
    assert study.status().answers.sum() == 500


def test_a_saved_study_goes_on_as_if_it_had_never_stopped(hierarchy, make_clients, tmp_path):
    clients, path = make_clients(600), tmp_path / "study.db"
    study = collect(new_study(hierarchy, 600), clients[:200])
    study.round.release(clients[200:201], insecure_seed=0)[0].save(tmp_path / "answer.json")
    study.add(tmp_path / "answer.json")
    study.save(path)
    resumed = ps.Study.load(path, hierarchy)
    assert (resumed.add(tmp_path / "answer.json"), resumed.left_out) == (0, {"repeated": 1})
    ours, theirs = (each.run(clients[201:], insecure_seed=1) for each in (study, resumed))
    assert ours.summary().equals(theirs.summary())
    with pytest.raises(ValueError, match="Expected the budget of"):
        ps.Study.load(path, hierarchy, ps.PureLDP(5))


def test_a_budget_that_is_code_is_given_again_on_loading(hierarchy, tmp_path):
    privacy = ps.FunctionalLDP(lambda rate: max(0, 1 - 9 * rate, (1 - rate) / 9))
    ps.Study(hierarchy, privacy, num_clients=1000).save(tmp_path / "study.db")
    with pytest.raises(ValueError, match="pass it as `privacy`"):
        ps.Study.load(tmp_path / "study.db", hierarchy)
    resumed = ps.Study.load(tmp_path / "study.db", hierarchy, privacy)
    assert resumed.round.epsilon == pytest.approx(math.log(9), abs=1e-3)


def test_files_of_version_1_open(hierarchy, make_clients, tmp_path):
    study = ps.Study.load(shutil.copy(HERE / "version_1_study.db", tmp_path), hierarchy)
    asked = ps.Round.load(HERE / "version_1_round.json", hierarchy, max_epsilon=4)
    assert study.num_answers == 600
    assert study.add([HERE / "version_1_answer.json", *asked.release(make_clients(1))]) == 2
    table = study.estimate().summary()
    assert (np.abs(table["mean"] - TRUTH) < 3 * table.sd).all()
    assert (table.sd < 0.08).all()


def test_the_devices_and_the_analysts_files_need_no_jax():
    code = "import sys, privsample_ppl as ps; ps.Study, ps.Round; assert 'jax' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)
