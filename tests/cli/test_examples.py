"""`privsample example`."""

import os
import runpy
from pathlib import Path

import pytest

from privsample_ppl.cli import main

MODELS = Path(__file__).parents[2] / "models"


@pytest.fixture(autouse=True)
def _empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_each_listed_example_can_be_written_twice(capsys):
    assert main(["example"]) == 0
    names = [line.split()[0] for line in capsys.readouterr().out.splitlines()]
    assert len(names) == len(list(MODELS.glob("*.py")))
    assert not list(Path().iterdir())
    assert all(main(["example", name]) == 0 for name in names * 2)
    assert Path("gaussian_ring.py").read_bytes() == (MODELS / "gaussian_ring.py").read_bytes()
    assert Path("rows.csv").read_text().startswith("subject,")


@pytest.mark.skipif(os.name != "posix", reason="Windows lets few users make links")
def test_nothing_is_written_over_a_file_or_through_a_link(capsys):
    Path("rows.csv").write_text("mine")
    Path("demo.py").symlink_to("elsewhere")
    for name, said in (("tables", "rows.csv exists"), ("demo", "demo.py exists"), ("../x", "ring")):
        assert main(["example", name]) == 2
        assert said in capsys.readouterr().err
    assert sorted(path.name for path in Path().iterdir()) == ["demo.py", "rows.csv"]
    assert Path("rows.csv").read_text() == "mine"


@pytest.mark.slow
def test_the_study_example_finds_its_truth(capsys):
    runpy.run_path(str(MODELS / "study.py"), run_name="__main__")
    rows = [line.split()[1:] for line in capsys.readouterr().out.splitlines()[-4:]]
    for mean, sd, _, _, truth in (map(float, row) for row in rows):
        assert abs(mean - truth) < 6 * sd < 1
