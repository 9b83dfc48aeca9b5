"""`--ledger` on `privsample release`, and `privsample ledger`."""

import json

import pytest

import privsample_ppl as ps
from privsample_ppl.cli import main

MODEL = """
import numpy as np
import privsample_ppl as ps
reference = ps.Samples(np.arange(8.0).reshape(4, 2))
client = [ps.Samples([[0.0, 1.0]])] * 2
"""
LEDGER = ["--ledger", "ledger.db", "--budget", "8"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = "".join(f"{each // 3},{each % 7},{each % 5 / 4}\n" for each in range(90))
    (tmp_path / "public.csv").write_text(f"id,a,b\n{rows}")
    return tmp_path


def spent():
    ledger = ps.Ledger("ledger.db")
    return {each.client_id: ledger.spent(each.client_id) for each in ledger.charges()}


def test_a_model_files_batch_needs_ids_and_stops_at_the_budget(folder, capsys):
    command = ["release", "model.py", "--epsilon", "4", "--samples", "3", *LEDGER]
    (folder / "model.py").write_text(MODEL)
    assert main(command) == 2
    assert "2 clients without ids" in capsys.readouterr().err
    (folder / "model.py").write_text(f"{MODEL}client_ids = ['ann', 7]")
    assert [main(command), main(command)] == [0, 0]
    capsys.readouterr()
    assert main(command) == 2
    assert capsys.readouterr().out == ""
    assert spent() == {"ann": 8, "7": 8}


@pytest.mark.slow
@pytest.mark.parametrize("flags", [[], ["--no-cache"], ["--method", "slice"]])
def test_a_client_in_jax_is_charged_once(flags):
    assert main(["example", "laplace_mixture"]) == 0
    assert main(["release", "laplace_mixture.py", "--epsilon", "1", *flags, *LEDGER]) == 0
    assert spent() == {None: 1}


def test_a_table_is_charged_by_its_ids_and_a_mistake_is_free(folder, capsys):
    fit = ["fit", "public.csv", "--client-column", "id", "--epsilon", "4", "--output", "m.json"]
    assert main(fit) == 0

    def release(text, *flags):
        (folder / "rows.csv").write_text(text)
        return main(["release", "rows.csv", "--mechanism-file", "m.json", *flags, *LEDGER])

    by_id = ("--client-column", "id")
    assert release("id,a,b\n1,2,0.5\n1,3,0.5\n2,1,0\n", *by_id) == 0
    assert release("id,a,b\n1,2,0.5\n", *by_id, "--shuffle") == 0
    assert release("a,b\n2,0.5\n3,0.5\n") == 0
    capsys.readouterr()
    assert release("id,a,b\n1,2,0.5\n2,1,0\n", *by_id) == 2
    assert release("a,b\n2,0.5\n3,0.5\n", "--row-per-client") == 2
    assert release("id,a,c\n2,1,0\n", *by_id) == 2
    assert capsys.readouterr().out == ""
    assert spent() == {"1": 8, "2": 4, None: 4}

    frame = [{"id": 2, "a": 1, "b": 0.0}]
    ps.tables.load("m.json").release(frame, client_column="id", ledger=ps.Ledger("ledger.db"))
    assert spent()["2"] == 8


def test_the_flags_are_checked_before_any_work(folder, capsys):
    command = ["release", "model.py", "--epsilon", "4"]
    for flags, words in [
        (["--budget", "8"], "--budget with --ledger"),
        (["--ledger", "ledger.db"], "no ledger at"),
        ([*LEDGER, "--output", "./ledger.db"], "is also the ledger"),
        (["--ledger", "public.csv", "--budget", "8"], "is no ledger"),
        (["--ledger", ".", "--budget", "8"], "to be a file"),
        (["--ledger", "absent/ledger.db", "--budget", "8"], "does not exist"),
    ]:
        assert main([*command, *flags]) == 2
        assert words in capsys.readouterr().err
    assert [each.name for each in folder.iterdir()] == ["public.csv"]


def test_the_ledger_shows_what_was_spent_on_what_and_what_is_left(capsys):
    assert main(["ledger", "ledger.db"]) == 2
    ledger = ps.Ledger("ledger.db", 1)
    ledger.charge(0.1, ["", "ann\x1b[2J"], "first")
    ledger.charge(0.2, [""], "second")
    day = ledger.charges()[0].date
    capsys.readouterr()
    assert main(["ledger", "ledger.db"]) == 0
    assert capsys.readouterr().out.splitlines()[1:] == [
        "Default account: 0.3 spent, 0.7 left",
        f"  {day}  ε = 0.1  first",
        f"  {ledger.charges()[-1].date}  ε = 0.2  second",
        r"Client ann\x1b[2J: 0.1 spent, 0.9 left",
        f"  {day}  ε = 0.1  first",
    ]
    ledger.charge(0.01, list(map(str, range(30))), "many")
    assert main(["ledger", "--ledger", "ledger.db"]) == 0
    assert "20 of 32 accounts" in capsys.readouterr().err
    assert main(["ledger", "ledger.db", "--client", "29", "--json"]) == 0
    [account] = json.loads(capsys.readouterr().out)["accounts"]
    assert (account["client_id"], account["spent"], account["left"]) == ("29", 0.01, 0.99)
