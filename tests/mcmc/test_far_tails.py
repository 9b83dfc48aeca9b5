"""The stated limits of a sampler's tails are the true ones, and a release warns past them."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import privsample_ppl as ps
from privsample_ppl.clients.in_jax import lattices
from privsample_ppl.mcmc import far_tails
from privsample_ppl.mcmc.rounding import GRID

LATTICE_POINTS = 2**52


def test_jax_draws_from_a_lattice_at_least_this_fine(x64):
    ranks = np.asarray(jax.random.uniform(jax.random.key(0), (1000,))) * LATTICE_POINTS
    assert np.any(ranks % 2 != 0)


@pytest.mark.parametrize(
    "law", [stats.norm, stats.laplace, stats.logistic, stats.gumbel_r, stats.cauchy]
)
def test_the_mass_that_a_sampler_cannot_reach_is_as_stated(law):
    """A cell that expects k < 1 points of the lattice has none with probability 1 − k."""
    steps, width = np.linspace(-30, 30, 60_001, retstep=True)
    with np.errstate(over="ignore"):
        density = law.pdf(np.sinh(steps)) * np.cosh(steps)
    unreached = width * density @ np.clip(1 - density * GRID * LATTICE_POINTS, 0, 1)
    stated = lattices.UNREACHED_CAUCHY_MASS if law is stats.cauchy else lattices.UNREACHED_MASS
    assert 0.4 * stated < unreached < stated


def cauchy_prior():
    return ps.bayes.Model(lambda: numpyro.sample("x", dist.Cauchy())).prior()


@pytest.mark.parametrize(
    ("make", "silent", "warned"),
    [
        (dist.Normal, 23, 24),
        (lambda: dist.Normal(np.zeros(100)).to_event(1), 19, 20),
        (dist.Cauchy, 20, 21),
        (cauchy_prior, 20, 21),
        (lambda: dist.TruncatedNormal(low=-1.5e-6, high=1.5e-6), 10, 11),
    ],
)
def test_the_warning_follows_from_public_numbers(make, silent, warned):
    universe = ps.Neighborhood(make())

    def advise(epsilon):
        band = ps.ClipMechanism(ps.PureLDP(epsilon), universe).band
        far_tails.warn_of_far_tails(band, universe.reference_copy.packed.unpack())

    advise(silent)
    with pytest.warns(UserWarning, match='sampler cannot draw.*method="pool"'):
        advise(warned)


def test_a_release_gives_it():
    mechanism = ps.ClipMechanism(ps.PureLDP(32), ps.Neighborhood(dist.Normal()))
    with pytest.raises(UserWarning, match="at ε = 32"):  # Warnings are errors in these tests.
        mechanism.release(dist.Normal(7.1, 0.05), "slice")
