"""`privsample release ROWS.csv`, `privsample fit` and `privsample evaluate`."""

import io
import os
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import pandas as pd
import pytest

from models import make_example_tables
from privsample_ppl.cli import main

FIT = "--client-column subject --epsilon 4 --gamma 15"
RELEASE = "release rows.csv --client-column subject"


@pytest.fixture(autouse=True)
def _example(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    make_example_tables.main()
    capsys.readouterr()


def run(line):
    return main(line.split())


def test_one_step_and_two_steps_give_the_same_rows(capsys):
    assert run(f"release rows.csv --public public.csv {FIT} --insecure-seed 1 --output a.csv") == 0
    assert run(f"fit public.csv {FIT} --output m.json") == 0
    capsys.readouterr()
    assert run(f"{RELEASE} --mechanism-file m.json --max-epsilon 4 --insecure-seed 1") == 0
    out, err = capsys.readouterr()
    assert out == Path("a.csv").read_text()
    assert out.startswith("subject,steps,resting_pulse,sleep_hours\n061,")
    assert len(out.splitlines()) == 41
    assert "m.json asks for PureLDP(epsilon=4.0)" in err
    assert "ε = 4:" in err


def test_one_client_chosen_columns_and_several_samples(capsys):
    flags = "--columns sleep_hours,steps --nu 2 --samples 3"
    assert run(f"release rows.csv --public public.csv {flags}") == 0
    out, err = capsys.readouterr()
    header, *rows = out.splitlines()
    assert (header, len(rows)) == ("sleep_hours,steps", 3)
    for said in ("for all 3 samples together", "δ = 1e-06", "ν = 2"):
        assert said in err


def test_ids_of_two_columns_and_rows_without_ids(capsys, monkeypatch):
    run(f"fit public.csv {FIT} --output m.json")
    text = b"site,subject,steps,resting_pulse,sleep_hours\nNA,-5,9000,60,7\nEU,-5,8000,61,8\n"
    for flags, start in (
        ("--client-column site --client-column subject --keep-text NA", "site,subject,steps"),
        ("--row-per-client", "steps"),
    ):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(text)))
        assert run(f"release - --mechanism-file m.json {flags}") == 0
        header, *rows = capsys.readouterr().out.splitlines()
        assert header.startswith(start)
        assert len(rows) == 2
        assert start == "steps" or [row[:6] for row in rows] == ["EU,-5,", "NA,-5,"]


def test_evaluate_prints_a_table_and_draws_it(capsys):
    flags = "--client-column subject --epsilon 2 --output scores.csv --plot scores.png"
    assert run(f"evaluate public.csv {flags}") == 0
    out, err = capsys.readouterr()
    baselines = "laplace exponential privunit nearest_row by_column"
    assert out.split()[:8] == f"epsilon gamma privsample {baselines}".split()
    assert "not private" in err
    assert 0 < pd.read_csv("scores.csv")["privsample"][0] < 1
    assert Path("scores.png").read_bytes().startswith(b"\x89PNG")


def test_all_columns_are_printed_and_can_be_overridden(capsys):
    flags = "--client-column patient --epsilon 4 --gamma 15"
    assert run(f"fit public_visits.csv {flags} --output m.json") == 0
    assert "'date', 'region', 'smoker', 'pain'" in (err := capsys.readouterr().err)
    assert "--all-columns" in err
    flags += " --all-columns --kind clinic=ordered --levels region=west,east,south,north"
    flags += " --range cholesterol=50,400 --range date=2024-01-01,2025-12-31"
    assert run(f"release visits.csv --public public_visits.csv {flags}") == 0
    out, err = capsys.readouterr()
    assert out.splitlines()[0] == Path("visits.csv").read_text().splitlines()[0]
    for line in (
        "'clinic' (ordered): 1150, 2300, 2907, 4412",
        "'region' (category): 'west', 'east', 'south', 'north'",
        "'cholesterol' (count): 50 to 400",
        "'date' (date): 2024-01-01 to 2025-12-31",
        "'total' is a weighted sum of",
    ):
        assert line in err


def test_a_device_imports_neither_jax_nor_scikit_learn():
    assert run(f"fit public.csv {FIT} --output m.json") == 0
    code = f"""
import sys
from privsample_ppl.cli import main
assert main({RELEASE.split()} + ["--mechanism-file", "m.json"]) == 0
assert not {{"jax", "numpyro", "sklearn"}} & set(sys.modules)
"""
    root = {"PYTHONPATH": str(Path(make_example_tables.__file__).parents[1])}
    subprocess.run([sys.executable, "-c", code], check=True, env=os.environ | root)


@pytest.mark.slow
def test_mcmc_works_in_one_step_and_from_a_file(capsys):
    flags = "--client-column subject --epsilon 1 --gamma 3"
    assert run(f"fit public.csv {flags} --output m.json") == 0
    outputs = []
    for source in ("--public public.csv --epsilon 1 --gamma 3", "--mechanism-file m.json"):
        assert run(f"{RELEASE} {source} --method nuts --insecure-seed 0") == 0
        outputs.append(capsys.readouterr())
    assert outputs[0].out == outputs[1].out
    assert "Released by nuts" in outputs[1].err


def test_the_cache_is_the_same_whatever_the_rows(tmp_path, monkeypatch):
    run(f"fit public.csv {FIT} --mechanism clip --output m.json")
    found, folder = [], tmp_path / "cache"
    monkeypatch.setenv("XDG_CACHE_HOME", str(folder))
    for count, flag in ((3, ""), (5, ""), (5, "--no-cache")):
        Path("rows.csv").write_text(
            "steps,resting_pulse,sleep_hours\n" + f"9000,60,{count}\n" * count
        )
        shutil.rmtree(folder, ignore_errors=True)
        jax.clear_caches()
        assert run(f"release rows.csv --mechanism-file m.json {flag}") == 0
        found.append({file.name for file in folder.rglob("*") if file.is_file()})
    assert found[0] == found[1] != found[2] == set()


@pytest.mark.parametrize(
    ("line", "said"),
    [
        (f"{RELEASE} --epsilon 4", "Expected --public"),
        (f"{RELEASE} --epsilon 4 --public rows.csv", "apart from the private ones"),
        ("release - --epsilon 4 --public -", "apart from the private ones"),
        ("release . --epsilon 4 --public public.csv --output ../o.csv", "apart from the private"),
        (f"{RELEASE} --epsilon 4 --public none.csv", "'none.csv' does not exist"),
        (f"{RELEASE} --epsilon 4 --public public.csv --columns age", "no column 'age'"),
        (
            f"{RELEASE} --epsilon 4 --public public.csv --max-epsilon 4",
            "only with --mechanism-file",
        ),
        (f"{RELEASE} --epsilon 1 --mechanism-file m.json", "without --epsilon"),
        (f"{RELEASE} --max-epsilon 3 --mechanism-file m.json", "spends ε = 4"),
        (f"{RELEASE} --mechanism-file public.csv", "not a valid mechanism file"),
        (f"{RELEASE} --mechanism-file m.json --output rows.csv", "also an input"),
        (f"{RELEASE} --mechanism-file m.json --output link.csv", "also an input"),
        (f"{RELEASE} --mechanism-file m.json --output m.json", "also an input"),
        (f"{RELEASE} --mechanism-file m.json --output out.xlsx", "such as out.csv"),
        (f"fit public.csv {FIT} --output public.csv", "also an input"),
        (f"{RELEASE} --mechanism-file m.json --all-columns", "without --all-columns"),
        (f"fit public.csv {FIT} --kind steps", "as in --kind clinic=category"),
        (f"fit public.csv {FIT} --range steps=5", "to be (low, high)"),
        (f"{RELEASE} --epsilon 1 --public public.csv --all-columns --method nuts", "numbers alone"),
        ("evaluate public.csv --plot scores.gif", ".png, .svg or .pdf"),
    ],
)
def test_bad_input_gets_one_line_and_changes_no_file(capsys, line, said):
    run(f"fit public.csv {FIT} --output m.json")
    Path("out.csv").write_text("earlier")
    os.link("rows.csv", "link.csv")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    capsys.readouterr()
    assert run(line if "--output" in line else f"{line} --output out.csv") == 2
    (message,) = capsys.readouterr().err.splitlines()
    assert said in message
    assert {path: path.read_bytes() for path in Path().iterdir()} == before
