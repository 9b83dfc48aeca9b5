"""A `PopulationMechanism` elsewhere. `version_1.json` must never be rewritten: users hold such."""

import json
from pathlib import Path

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
import xarray as xr
from scipy import stats

import privsample_ppl as ps
from privsample_ppl.population import tuning

STORED = Path(__file__).with_name("version_1.json")
POINTS = np.random.default_rng(0).normal(size=(60, 2)).round(1)
COVARIANCE = np.array([[1.3, 0.57], [0.57, 0.9]])


@pytest.fixture(autouse=True)
def _quick_tuning(monkeypatch):
    monkeypatch.setattr(tuning, "_STEPS", (0.5,))


def made(reference, privacy=None, **options):
    return ps.PopulationMechanism(
        privacy or ps.PureLDP(3), ps.Neighborhood(reference, 9), **options
    )


def facts(release):
    index = None if release.index is None else release.index.tolist()
    values = release.value.tolist(), release.value.dtype
    return values, index, release.variables, release.guarantee, release.fingerprint


@pytest.mark.parametrize(
    ("reference", "samples"),
    [
        (lambda: ps.Samples({"n": np.arange(60), "größe": POINTS}, np.arange(60.0)), 2),
        (lambda: ps.Samples(np.random.default_rng(0).random((40_000, 1, 1), np.float32)), None),
        (lambda: stats.poisson(3), 1),
        (lambda: dist.Bernoulli(0.3), None),
    ],
    ids=["named and weighted", "long list", "SciPy", "NumPyro"],
)
def test_a_loaded_mechanism_releases_what_the_saved_one_does(reference, samples, tmp_path):
    saved, path = made(reference(), num_samples=samples), tmp_path / "m.json"
    saved.save(path)
    loaded = ps.PopulationMechanism.load(path, max_epsilon=3)
    assert loaded.to_json() == path.read_text()
    shape = saved.universe.reference.event_shape if samples != 1 else ()
    clients = [ps.Samples(np.full((1, *shape), cell)) for cell in np.linspace(0, 2, 50)]
    one, other = (each.release(clients, insecure_seed=0) for each in (saved, loaded))
    assert facts(one) == facts(other)
    rows = [each.likelihood(one).rows for each in (saved, loaded)]
    if samples == 2:  # The file holds a short list whole, so all estimates agree.
        assert (rows[0] == rows[1]).all()
    assert stats.ks_2samp(rows[0].ravel(), rows[1].ravel()).statistic < 0.05


@pytest.mark.parametrize("is_named", [True, False])
def test_a_loaded_mechanism_aligns_a_clients_labels(is_named, tmp_path):
    def labelled(points, labels):
        draws = xr.DataArray(points, {"side": labels}, ("draw", "side"))
        return ps.Samples({"v": draws} if is_named else draws)

    saved = made(labelled(POINTS, ["left", "right"]))
    saved.save(tmp_path / "m.json")
    loaded = ps.PopulationMechanism.load(tmp_path / "m.json")
    one = saved.release([labelled([[1, -1]], ["left", "right"])] * 50, insecure_seed=0)
    other = loaded.release([labelled([[-1, 1]], ["right", "left"])] * 50, insecure_seed=0)
    assert facts(one) == facts(other)
    assert made(labelled(POINTS, ["right", "left"])).fingerprint != saved.fingerprint


def test_the_stored_file_opens_whole_and_keeps_its_law():
    stored = ps.PopulationMechanism.load(STORED)
    assert stored.to_json() == STORED.read_text()
    assert (stored.privacy, stored.universe.gamma) == (ps.PureLDP(3), 9)
    release = stored.release([ps.Samples({"b": [-1], "a": [1]})] * 2000, insecure_seed=0)
    assert (release.value == POINTS[release.index]).all()
    assert release.fingerprint == "1cf1f4b44b88ded1"
    means = {name: cells.mean() for name, cells in release.sites.items()}
    assert means == pytest.approx({"a": 0.707, "b": -0.566}, abs=0.06)


def edited(tmp_path, change):
    document = json.loads(STORED.read_text())
    change(document)
    (tmp_path / "m.json").write_text(json.dumps(document))
    return tmp_path / "m.json"


def test_the_band_follows_the_stated_budget_and_the_device_can_cap_it(tmp_path):
    path = edited(tmp_path, lambda file: file.update(num_samples=2, gamma=4))
    assert ps.PopulationMechanism.load(path).band.epsilon == 1.5
    hidden = {"notion": "approximate", "epsilon": 0.1, "delta": 0.5}
    path = edited(tmp_path, lambda file: file.update(privacy=hidden))
    with pytest.raises(ValueError, match=r"at most 1; got .*m\.json"):
        ps.PopulationMechanism.load(path, max_epsilon=1)


@pytest.mark.parametrize(
    ("change", "said"),
    [
        (lambda file: file.update(version=2), "Upgrade"),
        (lambda file: file.update(format="privsample table mechanism"), "tables.load"),
        (lambda file: file.update(band=[0, 1e9]), "unknown field `band`"),
        (lambda file: file.update(pull=2), "at pull"),
        (lambda file: file.update(candidates=[[0, 1]] * 20_000), "number of candidates"),
        (lambda file: file.update(candidates=[[0, 1]] * 2048), "varying numbers"),
        (lambda file: file.update(index=[0]), "index to have the shape"),
        (lambda file: file["reference"].update(dtype="object"), "at reference.dtype"),
        (lambda file: file["reference"].update(dtype="int8"), "int8 holds exactly"),
        (lambda file: file["reference"].update(event_shape=[4096] * 9), "size of a value"),
        (lambda file: file["reference"].update(weights=[0] * 60), "positive weight"),
        (
            lambda file: file["reference"].update(axes=[{"name": "v", "labels": []}]),
            "fit the shape",
        ),
        (lambda file: file["reference"]["variables"].pop(), "fill the shape"),
        (lambda file: file["reference"]["variables"][0].update(name="b"), "name of its own"),
    ],
)
def test_a_damaged_or_hostile_file_is_refused(change, said, tmp_path):
    with pytest.raises(ValueError, match=rf"m\.json.*{said}"):
        ps.PopulationMechanism.load(edited(tmp_path, change))


@pytest.mark.parametrize("gamma", [1, 1.0001, 1e150])
@pytest.mark.parametrize("cells", [(0, 1e-99), (-1.7e308, 1.7e308)])
@pytest.mark.filterwarnings("ignore::privsample_ppl.UtilityWarning")
def test_no_client_is_refused_at_the_bounds_of_a_file(gamma, cells, tmp_path):
    candidates = [[cells[0], cells[1]], [cells[1], cells[0]]]
    path = edited(
        tmp_path, lambda file: file.update(gamma=gamma, candidates=candidates, index=None)
    )
    clients = [ps.Samples([[cell, 0]]) for cell in (0, 1e308, -np.inf, np.nan)]
    assert np.isin(ps.PopulationMechanism.load(path).release(clients).value, cells).all()


def test_a_folder_is_no_file(tmp_path):
    with pytest.raises(ValueError, match="no file"):
        ps.PopulationMechanism.load(tmp_path)


class Shifted(dist.Normal):
    """A user's class, which holds an array of the process's own precision."""

    def sample(self, key, sample_shape=()):
        return super().sample(key, sample_shape) + self.shift


def shifted():
    law = Shifted(0.0, 1.1)
    law.shift = jax.numpy.asarray(0.3)
    return law


@pytest.mark.parametrize(
    "reference",
    [
        lambda: dist.MultivariateNormal(np.zeros(2), COVARIANCE),
        lambda: dist.Bernoulli(0.3),
        shifted,
    ],
    ids=["factored matrix", "list", "user's class"],
)
def test_no_release_shows_its_devices_precision(reference):
    found = []
    for is_double in (False, True):
        with jax.enable_x64(is_double):
            mechanism = made(reference(), ps.ShuffledDP(0.5, 1e-6, 1000))
            clients = [ps.Samples(np.ones((1, *reference().event_shape)))] * 200
            found.append(facts(mechanism.release(clients, insecure_seed=0)))
    assert found[0] == found[1]


def test_a_reference_that_needs_float64_keeps_it():
    with jax.enable_x64(True), pytest.warns(ps.UtilityWarning, match="needs float64"):
        mechanism = made(dist.Normal(1e9, 1.0), ps.ShuffledDP(0.5, 1e-6, 1000))
    assert len(np.unique(json.loads(mechanism.to_json())["candidates"])) > 2000


def test_a_reference_that_changed_after_its_universe_was_made_is_not_read_again():
    with jax.enable_x64(True):
        law = dist.Normal(0.0, 1.0)
        universe, law.loc = ps.Neighborhood(law, 9), 50.0
        mechanism = ps.PopulationMechanism(ps.PureLDP(3), universe)
        assert mechanism.release(ps.Samples([50.0])).value < 10
