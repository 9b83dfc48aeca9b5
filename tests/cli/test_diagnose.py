"""`privsample diagnose MODEL.py`."""

import os
from pathlib import Path

import pandas as pd
import pytest
import xarray as xr

from privsample_ppl.cli import main
from privsample_ppl.diagnostics.chains import agreement
from privsample_ppl.diagnostics.chains import draw_statistics as evidence

HEAD = "import numpy as np\nimport numpyro.distributions as dist\nreference = dist.Normal(0., 1.)\n"
FILES = {"report.txt", "summary.csv", "chains.nc", "chains.png", "density.png"}


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def call(*flags, client="dist.Normal(1., 1.)"):
        Path("model.py").write_text(f"{HEAD}client = {client}\ngamma = 3")
        return main(["diagnose", "model.py", "--epsilon", "1", "--method", "slice", *flags])

    return call


@pytest.mark.slow
def test_a_pass_writes_a_report_plots_and_netcdf_and_exits_with_0(run, capsys):
    assert run() == 0
    out, err = capsys.readouterr()
    folder = Path("model-diagnosis")
    assert set(os.listdir(folder)) == FILES
    assert out.startswith("Verdict: passed. Depends on the client: not for release.")
    assert (folder / "report.txt").read_text(encoding="utf-8") == out
    assert "not for release" in err
    summary = pd.read_csv(folder / "summary.csv", index_col=0)
    assert "not for release" in summary.index.name
    with xr.open_datatree(folder / "chains.nc") as saved:
        assert float(saved.posterior["x"].mean()) == pytest.approx(summary["mean"]["x"], rel=1e-4)
    for name in ("chains.png", "density.png"):
        assert (folder / name).read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_a_failure_exits_with_1_and_leaves_no_picture_from_before(run, capsys, monkeypatch):
    monkeypatch.setattr(agreement, "total_mass", lambda q, key: (1.5, 20.0))
    monkeypatch.setattr(evidence, "_usable_grid", lambda q: None)
    Path("out").mkdir()
    for name in ("density.png", "notes.txt"):
        Path("out", name).write_text("old")
    assert run("--output", "out", "--client", "1", client="dist.Normal(np.array([1., -1.]))") == 1
    assert "q integrates to 1.500" in capsys.readouterr().out
    assert set(os.listdir("out")) == FILES - {"density.png"} | {"notes.txt"}
    assert pd.read_csv("out/summary.csv", index_col=0)["mean"]["x"] < -0.2


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--output", "model.py"], "Expected --output to be a folder"),
        (["--output", "no/such"], "does not exist"),
        (["--draws", "2"], "Expected --draws"),
        (["--client", "2"], "Expected --client to be a whole number from 0 to 1"),
        ([], "Pick one with --client"),
    ],
)
def test_bad_flags_exit_with_2_and_write_nothing(run, capsys, flags, message):
    assert run(*flags, client="dist.Normal(np.array([1., -1.]))") == 2
    assert message in capsys.readouterr().err
    assert os.listdir() == ["model.py"]
