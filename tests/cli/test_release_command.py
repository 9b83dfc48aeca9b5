"""`privsample release MODEL.py`."""

import csv
import io
import os
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from jax.experimental.compilation_cache import compilation_cache

from privsample_ppl.cli import main

MODELS = Path(__file__).parents[2] / "models"
HEAD = "import numpy as np\nimport numpyro.distributions as dist\nreference = dist.Normal()\n"
KDE = "dist.MixtureSameFamily(dist.Categorical(np.ones({0}) / {0}), dist.Normal(np.arange({0}.0)))"


@pytest.fixture
def model(tmp_path):
    def write(body="client = dist.Normal(1.0)"):
        (tmp_path / "model.py").write_text(HEAD + body)
        return str(tmp_path / "model.py")

    return write


def table(text):
    return list(csv.reader(io.StringIO(text)))


def test_a_header_one_row_and_the_guarantee(model, capsys):
    assert (
        main(["release", model("client = dist.Normal(1.0)\nprint('secret')"), "--epsilon", "4"])
        == 0
    )
    out, err = capsys.readouterr()
    header, (value,) = table(out)
    assert header == ["x"]
    assert abs(float(value)) < 7
    assert "ε = 4:" in err
    assert "54.6 times" in err
    assert "gamma = 14.8" in err


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        ("--nu 1 --mechanism mixture", "Gaussian LDP with ν = 1."),
        ("--epsilon 1 --delta 0.01", "ε = 1 and δ = 0.01"),
        ("--epsilon 1", "gamma = 5"),
        ("--epsilon 1 --gamma 7", "gamma = 7"),
        ("--epsilon 9", "warning: PureLDP(epsilon=9.0) exceeds"),
        ("--epsilon 1 --insecure-seed 0", "NOT PRIVATE"),
        ("--epsilon 2 --samples 2", "ε = 2 for all 2 samples together"),
    ],
)
def test_flags(model, capsys, flags, said):
    assert main(["release", model("client = dist.Normal(1.0)\ngamma = 5"), *flags.split()]) == 0
    assert said in capsys.readouterr().err


def test_a_batch_gets_rows_in_the_order_of_its_clients(model, capsys):
    path = model("client = dist.Normal(np.array([-2.0, 2.0]), 0.1)")
    main(["release", path, "--epsilon", "30", "--samples", "3", "--insecure-seed", "0"])
    header, *rows = table(capsys.readouterr().out)
    assert header == ["client", "x"]
    assert [row[0] for row in rows] == list("000111")
    assert np.median([float(x) * (2 * int(client) - 1) for client, x in rows]) > 1.5


@pytest.mark.parametrize(
    ("name", "columns"), [("laplace_mixture", 100), ("gaussian_ring", 2), ("handwriting", 64)]
)
@pytest.mark.slow
def test_the_example_models(name, columns, tmp_path, capsys):
    output = tmp_path / "out.csv"
    assert main(["release", f"{MODELS / name}.py", "--epsilon", "2", "--output", str(output)]) == 0
    header, row = table(output.read_text())
    assert header == [f"x_{index}" for index in range(columns)]
    assert np.isfinite(np.array(row, float)).all()
    assert capsys.readouterr().out == ""


@pytest.mark.parametrize(
    ("body", "flags", "said"),
    [
        (None, "--epsilon -1", "got -1"),
        (None, "--epsilon nan", "got nan"),
        (None, "", "--epsilon 4"),
        (None, "--epsilon 1 --nu 1", "got both"),
        (None, "--epsilon 1 --gamma 0.5", "got 0.5"),
        (None, "--epsilon 1 --samples 0", "--samples"),
        (None, "--epsilon 1 --method hmc", "invalid choice: 'hmc'"),
        (None, "--epsilon 1e-6 --gamma 1.5 --method nuts", "pool"),
        (None, "--epsilon 1 --public rows.csv", "--public"),
        ("", "--epsilon 1", "does not define client"),
        ("client = 1 / 0", "--epsilon 1", "line 4 with ZeroDivisionError"),
        ("client = (", "--epsilon 1", "SyntaxError"),
        ("client = dist.Poisson(1.0)", "--epsilon 1", "discrete Poisson"),
        ("client = lambda x: x.nothing", "--epsilon 1", "AttributeError"),
        ("client = reference = dist.Normal(np.zeros(3))", "--epsilon 1", "to_event(1)"),
    ],
)
def test_bad_input_gets_one_line_and_loses_nothing(model, tmp_path, capsys, body, flags, said):
    output = tmp_path / "out.csv"
    output.write_text("earlier")
    path = model() if body is None else model(body)
    with pytest.raises(SystemExit, match="2"):
        sys.exit(main(["release", path, *flags.split(), "--output", str(output)]))
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("privsample: error: ")
    assert said in line
    assert output.read_text() == "earlier"


def test_the_output_is_never_the_model(model, capsys):
    path = model()
    assert main(["release", path, "--epsilon", "1", "--output", path]) == 2
    assert "also an input" in capsys.readouterr().err
    assert Path(path).read_text().startswith(HEAD)


def test_a_failed_write_leaves_the_old_file_and_no_other(model, tmp_path, monkeypatch):
    def full(_):
        raise OSError("No space left on device")

    output, path = tmp_path / "out.csv", model()
    output.write_text("earlier")
    monkeypatch.setattr(os, "fsync", full)
    assert main(["release", path, "--epsilon", "1", "--output", str(output)]) == 2
    assert output.read_text() == "earlier"
    assert {file.name for file in tmp_path.iterdir()} == {"model.py", "out.csv"}


@pytest.mark.parametrize("arguments", [["--help"], ["--version"], ["release", "--help"]])
def test_help_and_version_import_nothing_heavy(arguments):
    code = (
        "import atexit, sys; from privsample_ppl.cli import main; "
        "atexit.register(lambda: print({'jax', 'numpy', 'pandas'} & set(sys.modules))); main()"
    )
    output = subprocess.check_output([sys.executable, "-c", code, *arguments], text=True)
    assert "privsample" in output
    assert output.endswith("set()\n")


@pytest.fixture
def cached(model, tmp_path, monkeypatch):
    """The programs that one run leaves in an empty cache. A name is a hash of the program."""
    folder = tmp_path / "cache"  # Its path is hashed too.
    monkeypatch.setenv("XDG_CACHE_HOME", str(folder))

    def run(body, *flags, is_refused=False):
        shutil.rmtree(folder, ignore_errors=True)
        jax.clear_caches()
        assert main(["release", model(body), "--epsilon", "1", *flags]) == 2 * is_refused
        return {file.name for file in folder.rglob("*") if file.is_file()}

    return run


def test_the_cache_is_the_same_whatever_the_clients_data_or_size(cached):
    eager = "import jax.numpy as jnp\nrows = jnp.ones({0}).sum()\nclient = "
    first, *others = (cached((eager + KDE).format(rows)) for rows in (1, 7, 40))
    assert any("score" in name for name in first)
    assert others == [first, first]


def test_a_mixture_that_the_ledger_refuses_leaves_nothing_whatever_its_size(cached, tmp_path):
    flags = "--ledger", str(tmp_path / "ledger.db"), "--budget", "0.5"
    for rows in (3, 40):
        assert cached("client = " + KDE.format(rows), *flags, is_refused=True) == set()


def test_nothing_is_cached_for_a_function_or_on_request(cached, tmp_path):
    before = jax.config.jax_compilation_cache_dir
    jax.config.update("jax_compilation_cache_dir", str(tmp_path / "cache"))
    try:
        assert cached("client = lambda x: -((x - np.arange(5.0)) ** 2).sum()") == set()
    finally:
        jax.config.update("jax_compilation_cache_dir", before)
        compilation_cache.reset_cache()
    assert cached("client = dist.Normal(1.0)", "--no-cache") == set()


@pytest.mark.slow
def test_a_second_process_finds_its_programs_in_the_cache(model, tmp_path):
    code = "from privsample_ppl.cli import main; raise SystemExit(main())"
    found = []
    for run in (1, 2):
        path = model(f"client = dist.Normal({run}.0, {run}.5)")
        environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path), "PYTHONHASHSEED": str(run)}
        command = [sys.executable, "-c", code, "release", path, "--epsilon", str(run)]
        done = subprocess.run(command, env=environment, check=True, capture_output=True)
        assert len([line for line in done.stderr.splitlines() if not line.endswith(b"...")]) == 2
        found.append(set((tmp_path / "privsample").iterdir()))
    assert found[0] == found[1] != set()


POSTERIOR = """
import numpyro, privsample_ppl as ps
def line(y):
    slopes = numpyro.sample("=slope", dist.Normal(np.zeros(2)).to_event(1))
    numpyro.sample("y", dist.Normal(numpyro.sample("level", dist.Normal()) + slopes, 0.1), obs=y)
model = ps.bayes.Model(line, np.zeros(2))
reference, client = model.prior(), model.posterior(np.ones(2))
"""


@pytest.mark.slow
def test_a_posterior_has_its_sites_as_the_header_on_request(model, capsys):
    for flags, header in ((), "x_0,x_1,x_2"), (["--site-names"], "'=slope_0,'=slope_1,level"):
        assert main(["release", model(POSTERIOR), "--epsilon", "2", *flags]) == 0
        assert capsys.readouterr().out.splitlines()[0] == header
    assert main(["release", model(), "--epsilon", "2", "--site-names"]) == 2
    assert "ps.bayes.Model" in capsys.readouterr().err


@pytest.mark.slow
def test_a_large_budget_is_spent_whole_and_can_be_forecast(model, capsys, tmp_path):
    path, output = model("client = dist.Normal(5.0, 0.1)"), tmp_path / "forecast.csv"
    assert (
        main(["release", path, "--epsilon", "30", "--method", "nuts", "--insecure-seed", "0"]) == 0
    )
    out, err = capsys.readouterr()
    assert float(out.split()[1]) == pytest.approx(5, abs=0.4)
    assert "tempered nuts" in err
    assert "ε = 30:" in err
    (warning,) = (line for line in err.splitlines() if "warning" in line)
    assert "Floating point limits the guarantee" in warning
    assert main(["evaluate", path, "--epsilon", "2", "30", "--output", str(output)]) == 0
    nats = float(capsys.readouterr().out.partition("lies ")[2].split()[0])
    assert round(nats, 1) == 14.3  # KL = 12.5 + log 10 − 0.495
    assert [row[2] for row in table(output.read_text())] == ["method", "pool", "nuts"]


@pytest.mark.slow
def test_the_cache_does_not_tell_one_plan_from_another(model, tmp_path):
    def programs(client):
        folder = tmp_path / str(len(list(tmp_path.iterdir())))
        command = ["-c", "import sys, privsample_ppl.cli as c; sys.exit(c.main())", "release"]
        subprocess.run(
            [
                sys.executable,
                *command,
                model(f"client = {client}"),
                "--epsilon",
                "30",
                "--method",
                "slice",
            ],
            env=os.environ | {"XDG_CACHE_HOME": str(folder)},
            check=True,
        )
        return sorted(path.name for path in folder.rglob("*-cache"))

    assert programs("dist.Normal(5.0, 0.1)") == programs("dist.Normal(1e200, 1e-200)") != []
