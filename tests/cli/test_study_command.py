"""`privsample study`, from a schema to an estimate."""

import json
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import privsample_ppl as ps
from privsample_ppl.cli import main

FIELDS = [
    {"name": "smokes", "type": "boolean", "constraints": {"required": True}},
    {"name": "town", "type": "string", "categories": ["Aa", "=Bb", "Cc"]},
]
MODEL = """
import numpy as np, numpyro, numpyro.distributions as dist
import privsample_ppl as ps

def coin(x, y=None):
    mean = numpyro.sample("mean", dist.Normal(0.0, 3.0))
    with numpyro.plate("rows", len(x)):
        numpyro.sample("y", dist.Normal(mean), obs=y)

hierarchy = ps.bayes.Hierarchy(coin, ["mean"], ["y"], [{"x": np.zeros(1)}])
clients = [{"x": np.zeros(1), "y": y} for y in np.random.default_rng(0).normal(2, 1, (500, 1))]
"""


@pytest.fixture(autouse=True)
def _form(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("form.json").write_text(json.dumps({"fields": FIELDS}))


def study(line, status=0):
    assert main(["study", *line.split(), "--database", "study.db"]) == status


def write_rows(name, count, first_id=0):
    random = np.random.default_rng(first_id)
    rows = {"id": first_id + np.arange(count), "smokes": random.random(count) < 0.3}
    rows["town"] = random.choice(["Aa", "=Bb", "Cc"], count, p=[0.6, 0.3, 0.1])
    pd.DataFrame(rows).to_csv(name, index=False)


def answers(capsys):
    capsys.readouterr()
    study("status --json")
    return json.loads(capsys.readouterr().out)["answers"]


def test_from_a_schema_to_estimates_and_synthetic_rows(capsys):
    write_rows("rows.csv", 2000)
    study("new form.json --epsilon 4 --clients 2000")
    assert answers(capsys) == 0
    study("run rows.csv --row-per-client --insecure-seed 0")
    study("run ./rows.csv --row-per-client")
    said = capsys.readouterr().err
    assert "2,000 of these 2,000 clients have answered before" in said
    assert "NOT PRIVATE" in said.partition("answered before")[2]
    assert answers(capsys) == 2000

    study("estimate --synthetic out.csv --synthetic-rows 20000")
    rows = pd.read_csv("out.csv")
    assert rows.smokes.mean() == pytest.approx(0.3, abs=0.04)
    assert (rows.town == "Aa").mean() == pytest.approx(0.6, abs=0.04)
    assert set(rows.town.dropna()) == {"Aa", "'=Bb", "Cc"}


def test_a_client_is_known_by_its_id_in_any_file(capsys):
    write_rows("first.csv", 300)
    write_rows("second.csv", 300, first_id=200)
    study("new form.json --epsilon 4 --clients 1000")
    study("run first.csv --client-column id")
    pd.read_csv("second.csv", dtype={"id": float}).to_csv("second.csv", index=False)
    study("run second.csv --client-column id")
    study("run first.csv --row-per-client", 2)
    assert "they would be asked twice" in capsys.readouterr().err
    assert answers(capsys) == 500


@pytest.mark.slow
def test_a_run_that_is_killed_again_and_again_counts_each_client_once(capsys):
    write_rows("rows.csv", 30_000)
    study("new form.json --epsilon 4 --clients 30000")
    watched = ps.Study.load("study.db")
    command = [sys.executable, "-c", "from privsample_ppl.cli import main; main()", "study", "run"]
    command += ["rows.csv", "--row-per-client", "--database", "study.db"]
    for pause in (0.0, 0.013, 0.029):
        before = watched.num_answers
        with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
            while watched.num_answers == before and process.poll() is None:
                time.sleep(0.005)
            time.sleep(pause)
            seen = watched.num_answers
            process.kill()
        assert before < seen <= watched.num_answers < 30_000
    study("run rows.csv --row-per-client")
    assert answers(capsys) == 30_000


@pytest.mark.slow
def test_a_study_of_a_model_needs_its_file_again(capsys):
    Path("model.py").write_text(MODEL)
    Path("other.py").write_text(MODEL.replace('"mean"', '"level"'))
    study("new model.py --epsilon 4 --clients 500")
    study("run model.py --insecure-seed 0")
    study("run --model model.py")
    assert answers(capsys) == 500
    for line, said in [("estimate", "--model FILE"), ("estimate --model other.py", "own model")]:
        study(line, 2)
        assert said in capsys.readouterr().err
    study("estimate --model model.py --output sites.csv --plot sites.png")
    assert pd.read_csv("sites.csv", index_col="site")["mean"]["mean"] == pytest.approx(2, abs=0.2)


def test_jaxs_cache_is_off_while_clients_are_asked(monkeypatch, tmp_path, request):
    before = jax.config.jax_compilation_cache_dir
    request.addfinalizer(lambda: jax.config.update("jax_compilation_cache_dir", before))
    jax.config.update("jax_compilation_cache_dir", before or str(tmp_path))
    folders = []

    def ask(*_, **__):
        folders.append(jax.config.jax_compilation_cache_dir)
        return 0

    monkeypatch.setattr(ps.Study, "ask", ask)
    study("new form.json --epsilon 4 --clients 1000")
    study("run rows.csv --row-per-client")
    assert folders == [None]


def test_invitations_are_shown_once_and_never_overwritten(capsys):
    study("new form.json --epsilon 4 --clients 1000")
    study("invite 3 --output codes.txt")
    study("invite 3 --output codes.txt", 2)
    opened = ps.Study.load("study.db")
    asked = opened.round
    for code in Path("codes.txt").read_text().splitlines():
        answer = asked.answer(0, None).to_json().encode()
        assert opened.receive(answer, code, needs_invitation=True) == "counted"
    assert answers(capsys) == 3


@pytest.mark.parametrize(
    ("line", "said"),
    [
        ("new form.json --epsilon 4 --clients 1000", "already holds a study"),
        ("run rows.csv", "--client-column or --row-per-client"),
        ("run", "Name a table of rows"),
        ("estimate", "got none"),
        ("estimate --output study.db", "is also an input"),
        ("invite 0", "number of invitations"),
    ],
)
def test_mistakes_are_named_and_change_nothing(line, said, capsys):
    write_rows("rows.csv", 5)
    study("new form.json --epsilon 4 --clients 1000")
    study(line, 2)
    assert said in capsys.readouterr().err
    assert answers(capsys) == 0


def test_a_number_without_a_range_is_refused_with_the_line_to_add(capsys):
    Path("form.json").write_text(json.dumps({"fields": [{"name": "age", "type": "number"}]}))
    study("new form.json --epsilon 4 --clients 1000", 2)
    assert '"minimum"' in capsys.readouterr().err
    assert not Path("study.db").exists()
