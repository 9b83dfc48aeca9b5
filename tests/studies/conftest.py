"""One small hierarchy for most tests of studies, so that its programs are compiled once."""

import json

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import privsample_ppl as ps


def line(x, y=None):
    intercept = numpyro.sample("intercept", dist.Normal(0.0, 10.0))
    slope = numpyro.sample("slope", dist.Normal(0.0, 10.0))
    with numpyro.plate("rows", len(x)):
        numpyro.sample("y", dist.Normal(intercept + slope * x, 1.0), obs=y)


@pytest.fixture(scope="session")
def hierarchy():
    random = np.random.default_rng(0)
    stand_ins = [{"x": random.normal(size=2 + index % 2)} for index in range(256)]
    return ps.bayes.Hierarchy(line, ["intercept", "slope"], ["y"], stand_ins)


@pytest.fixture(scope="session")
def make_clients():
    """Clients who are like the stand-ins, and whose line is 1 − x/2."""

    def make(count, seed=0, intercept=1.0, shift=0.0):
        random = np.random.default_rng(seed)
        xs = [random.normal(shift, size=2 + index % 2) for index in range(count)]
        return [{"x": x, "y": random.normal(intercept - x / 2)} for x in xs]

    return make


@pytest.fixture
def edited_round(hierarchy, tmp_path):
    """Loads a first round, after a function has changed its JSON."""

    def load(edit, privacy=None, **options):
        path = tmp_path / "round.json"
        ps.Study(hierarchy, privacy or ps.PureLDP(2), num_clients=2000).round.save(path)
        document = json.loads(path.read_text())
        edit(document)
        path.write_text(json.dumps(document))
        return ps.Round.load(path, hierarchy, **options)

    return load
