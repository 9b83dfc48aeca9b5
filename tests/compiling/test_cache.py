"""The cache on disk serves later processes, and is the same whatever a client holds."""

import os
import subprocess
import sys
from collections import Counter

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.experimental.compilation_cache import compilation_cache
from jax.tree_util import Partial

import privsample_ppl as ps
from privsample_ppl.compiling import cache, descriptions, executables, serialising
from privsample_ppl.compiling.freezing import freeze
from privsample_ppl.compiling.packing import is_plain, pack
from privsample_ppl.compiling.programs import compiled
from privsample_ppl.mcmc import reference_check


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The cache's folder, with JAX's own cache off, as it is for most users."""
    before = jax.config.jax_compilation_cache_dir
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    jax.config.update("jax_compilation_cache_dir", None)
    compilation_cache.reset_cache()
    yield tmp_path / "privsample"
    jax.config.update("jax_compilation_cache_dir", before)
    compilation_cache.reset_cache()


def emptied(folder):
    """Each entry's name and how often it has each byte, since XLA's threads order its parts."""
    entries = {path.name: Counter(path.read_bytes()[32:]) for path in folder.glob("*")}
    for name in entries:
        (folder / name).unlink()
    return entries


def scaling():
    """A new program each time, as in a new process."""

    @compiled()
    def scale(record, x):
        return record(x)

    return scale


def times(factor):
    return freeze(Partial(lambda x: x * factor), np.ones(2, "float32"))


def run_publicly(program, factor=2.0):
    with cache.public():
        return float(program(times(factor), np.ones(2))[0])


def level(y):
    numpyro.sample("y", dist.Normal(numpyro.sample("mean", dist.Normal()), 1.0), obs=y)


@pytest.mark.filterwarnings("ignore::privsample_ppl.ClientWarning")
def test_different_clients_leave_the_same_cache(folder):
    model = ps.bayes.Model(level, np.zeros(3))
    universe = ps.Neighborhood(model.prior())

    def left_by(y):
        mechanism = ps.ClipMechanism(ps.PureLDP(12), universe)
        mechanism.release(model.posterior(y), "nuts")
        return emptied(folder)

    # The first has the stand-in's padded length. The second has another, and no density at all.
    few, many = left_by(np.full(5, 0.5)), left_by(np.full(200, np.nan))
    assert few == many
    assert sum(name.startswith("score") for name in few) == 1  # A breach would add one to `many`.


def test_a_passed_trial_is_remembered_for_those_very_numbers_alone(folder, monkeypatch):
    tried = []

    def trial(packed):
        tried.append(float(packed.unpack().rate))
        return "it failed" if tried[-1] == 3 else None

    monkeypatch.setattr(reference_check, "_failure_in_trial", trial)
    with cache.public():
        for rate in (1.0, 1.0, 2.0, 3.0, 3.0):
            reference_check.for_mcmc(pack(dist.Exponential(rate)))
    assert tried == [1, 2, 3, 3]


def test_nothing_is_stored_if_the_source_has_changed_since_its_import(folder, monkeypatch):
    monkeypatch.setattr(descriptions, "_code", descriptions._code.__wrapped__)
    monkeypatch.setattr(ps, "__imported_at__", 0.0)
    assert run_publicly(scaling()) == 2
    assert emptied(folder) == {}


def test_a_class_that_exec_made_is_not_known_by_its_name():
    names = {}
    exec("import numpyro.distributions as dist\nclass Mine(dist.Normal): pass", names)
    assert names["Mine"].__module__ == "builtins"
    assert not is_plain(names["Mine"]())


def test_an_entry_does_not_count_the_programs_before_it(folder, monkeypatch):
    def stored():
        run_publicly(scaling())
        return emptied(folder)

    assert stored() == stored() != {}
    monkeypatch.setattr(serialising, "_NUMBER_FIELDS", {})
    assert stored() != stored()
    monkeypatch.setattr(executables, "hides_numbers", serialising.hides_numbers.__wrapped__)
    assert stored() == {}


def test_an_entry_is_loaded_unless_it_is_damaged_or_has_other_constants(folder, monkeypatch):
    loads, load = [], executables.deserialize_and_load
    monkeypatch.setattr(
        executables, "deserialize_and_load", lambda *a: loads.append(load(*a)) or loads[-1]
    )
    assert run_publicly(scaling()) == run_publicly(scaling()) == 2
    assert len(loads) == 1
    (entry,) = folder.iterdir()
    entry.write_bytes(entry.read_bytes()[:-1])
    assert run_publicly(scaling()) == 2
    assert run_publicly(scaling(), 3.0) == 3
    assert len(loads) == 1


def test_nothing_is_stored_outside_public_work_or_when_turned_off(folder, monkeypatch):
    program, settings = scaling(), dict(jax.config.values)
    program.bind(times(2.0), np.ones(2))(np.ones(2))
    assert not folder.exists()
    with monkeypatch.context() as patch:
        patch.setenv("PRIVSAMPLE_NO_CACHE", "1")
        run_publicly(program)
    assert not folder.exists()
    run_publicly(program)  # That other work compiled it first does not keep it out.
    assert len(emptied(folder)) == 1
    assert dict(jax.config.values) == settings


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")
def test_a_folder_that_others_can_write_to_is_not_used(folder):
    folder.mkdir()
    folder.chmod(0o777)
    run_publicly(scaling())
    assert not emptied(folder)


def test_the_oldest_entries_make_way(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "MAX_BYTES", 2500)
    paths = [cache.entry_path(tmp_path, "program", bytes([age])) for age in range(3)]
    for moment, path in enumerate(paths):
        cache.write(path, bytes(1000))
        os.utime(path, (moment, moment))
    assert [cache.read(path) for path in paths] == [None, bytes(1000), bytes(1000)]


DEVICE = """
import sys, jax, numpy as np, privsample_ppl as ps
from tests.compiling.test_cache import level
compiled = []
def note(event, duration, fun_name="", **_):
    if event.endswith("backend_compile_duration"):
        compiled.append(fun_name)
jax.monitoring.register_event_duration_secs_listener(note)
model = ps.bayes.Model(level, np.zeros(3))
mechanism = ps.ClipMechanism(ps.PureLDP(16), ps.Neighborhood(model.prior()))
client = model.posterior(np.full(int(sys.argv[1]), float(sys.argv[2])))
print(mechanism.release(client, "nuts", insecure_seed=0).value[0], *compiled)
"""


@pytest.mark.slow
def test_a_later_process_with_other_rows_compiles_none_of_the_release(folder):
    environment = {name: value for name, value in os.environ.items() if "JAX_" not in name}
    outputs, names = [], []
    for rows, mean in ((20, 2), (55, -2)):
        command = [sys.executable, "-c", DEVICE, str(rows), str(mean)]
        environment["PYTHONHASHSEED"] = str(rows)
        outputs.append(subprocess.check_output(command, env=environment, text=True))
        names.append(set(folder.iterdir()))
        assert float(outputs[-1].split()[0]) == pytest.approx(mean, abs=0.8)
    assert names[0] == names[1]
    for name in ("_block", "_heights", "_score_with_gradient"):
        assert [name in output for output in outputs] == [True, False]
