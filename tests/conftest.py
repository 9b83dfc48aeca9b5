import os

# Workers and subprocesses inherit these, so they are set before JAX and NumPy read them.
os.environ.setdefault("MPLBACKEND", "Agg")
# Each worker has one core. Threads of BLAS and OpenMP would spin, and starve the other workers.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")
# XLA's own passes stay as they are, and LLVM's take a quarter less time. `XLA_FLAGS= make test`
# compiles exactly as for users, and so does one of the two runs of `.ci/run`.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=1")

import jax
import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, database=None, deadline=None)
settings.load_profile("seeded")


def pytest_configure(config):
    """Share compiled programs among workers, subprocesses and runs. `--cache-clear` drops them."""
    if not hasattr(config, "cache"):
        return
    for name, value in {
        "jax_compilation_cache_dir": str(config.cache.mkdir("programs")),
        "jax_persistent_cache_min_compile_time_secs": 0.0,
    }.items():
        if name.upper() not in os.environ:
            os.environ[name.upper()] = str(value)
            jax.config.update(name, value)


@pytest.fixture
def x64():
    """Run the test in float64."""
    before = jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", True)
    yield
    jax.config.update("jax_enable_x64", before)


@pytest.fixture(autouse=True)
def _no_reports_of_progress(monkeypatch):
    """What a test sees on standard error must not depend on how fast the machine is."""
    monkeypatch.setattr("privsample_ppl.progress.DELAY", 1e6)


@pytest.fixture(autouse=True, scope="session")
def _own_cache_folder(tmp_path_factory):
    """Keep the command away from the cache and the ledger of whoever runs the tests."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
        patch.setenv("XDG_DATA_HOME", str(tmp_path_factory.mktemp("data")))
        yield
