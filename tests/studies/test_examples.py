"""Whole studies of each kind of model, whose clients are drawn without the model."""

import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import stats

import privsample_ppl as ps
from benchmarks.study_models import EXAMPLES

pytestmark = pytest.mark.slow


def run(name):
    clients = EXAMPLES[name].clients(4000, np.random.default_rng(1))
    study = ps.Study(EXAMPLES[name].hierarchy, ps.PureLDP(8), num_clients=len(clients))
    return study.run(clients, insecure_seed=0)


@pytest.mark.parametrize("name", ["poisson", "random slopes", "autoregression", "far start"])
def test_the_truth_is_found(name):
    assert_near_truth(run(name), name)


def assert_near_truth(estimate, name):
    table = estimate.summary()
    assert (np.abs(table["mean"] - EXAMPLES[name].flat_truth) <= 3.5 * table.sd + 1e-6).all()
    assert (table.sd < 0.08).all()


def test_a_logistic_study_gives_the_law_of_a_clients_own_intercept():
    example, estimate = EXAMPLES["logistic"], run("logistic")
    assert_near_truth(estimate, "logistic")
    draws = estimate.reference().sample(jax.random.key(0), (1000,))
    assert stats.kstest(draws[:, 0], stats.norm(0, example.truth["spread"]).cdf).pvalue > 0.001

    client = example.clients(1, np.random.default_rng(2))[0]
    example.hierarchy.check(client)
    with pytest.raises(ValueError, match="finite score"):
        example.hierarchy.check(client | {"x": np.nan * client["x"]})
    mechanism = ps.ClipMechanism(ps.PureLDP(4), ps.Neighborhood(estimate.reference()))
    assert mechanism.release(estimate.model().posterior(**client)).value.shape == (1,)


def test_a_latent_class_study_gives_the_shares_of_the_classes():
    estimate = run("latent class")
    assert_near_truth(estimate, "latent class")
    assert np.allclose(estimate.reference().probs, [0.6, 0.4], atol=0.08)


def test_a_batch_is_sharded_over_devices_and_scored_alike():
    code = """
import jax, numpy as np
jax.config.update("jax_num_cpu_devices", 2)
from benchmarks.study_models import EXAMPLES
from privsample_ppl.bayes.hierarchies import batches

program, devices = batches._block_scores, set()
def watched(*args):
    results = program(*args)
    devices.update(results[0].devices())
    return results
batches._block_scores = watched

y, words = np.arange(40.0), np.zeros((40, 2), "uint32")
clients = [{"y": each} for each in y]
scores, _ = EXAMPLES["Gaussian mean"].hierarchy.client_scores(np.ones(1), clients, words, True)
assert np.allclose(scores.integrated[:, 0, 0], y - 1) and len(devices) == 2
"""
    subprocess.run([sys.executable, "-c", code], check=True, cwd=Path(__file__).parents[2])
