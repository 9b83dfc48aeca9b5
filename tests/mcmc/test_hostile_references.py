"""Whatever an analyst makes of NumPyro's classes, MCMC refuses it or samples its own density.

These tests take the reference as chains use it. No trial runs, since a trial can miss these.
"""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.distributions import transforms
from scipy import stats

import privsample_ppl as ps
from privsample_ppl.clients.in_jax.densities import log_density
from privsample_ppl.clients.in_jax.rebuilding import in_float64
from privsample_ppl.compiling.packing import named_leaves, pack
from privsample_ppl.mcmc import reference_check
from privsample_ppl.mcmc.routes import Router
from privsample_ppl.privacy.band import Band
from tests.families import FAMILIES

F32 = np.float32
AXIS = 4.75 * np.eye(20)[0]


def for_chains(reference):
    router = Router(ps.Neighborhood(reference).reference_copy.packed, "reference")
    return router.route("slice", Band.between(0.05, 1e5)).reference


@pytest.fixture
def no_trial(monkeypatch):
    monkeypatch.setattr(reference_check, "_failure_in_trial", lambda packed: None)


def low_rank(noise=2e-7):
    return dist.LowRankMultivariateNormal(
        np.zeros(20, F32), AXIS[:, None].astype(F32), np.full(20, noise, F32)
    )


class Wrapper(dist.Distribution):
    support = dist.constraints.real_vector

    def __init__(self, inner):
        self.inner = inner
        super().__init__(event_shape=inner.event_shape)

    def sample(self, key, sample_shape=()):
        return self.inner.sample(key, sample_shape)

    def log_prob(self, value):
        return self.inner.log_prob(value)


def as_prior(site):
    return ps.bayes.Model(lambda: numpyro.sample("x", site)).prior()


def rare(component):
    parts = [dist.Normal(1e3).expand(component.event_shape).to_event(), component]
    weights = dist.Categorical(np.array([1 - 1e-6, 1e-6]))
    return dist.MixtureGeneral(weights, parts, support=parts[0].support)


def shifted(base):
    return dist.TransformedDistribution(base, transforms.AffineTransform(0.0, 1.0))


@pytest.mark.parametrize("wrap", [lambda own: own, rare, shifted, Wrapper, as_prior])
def test_a_float32_factor_is_derived_again_wherever_it_sits(wrap, no_trial):
    packed = for_chains(wrap(low_rank()))
    with jax.enable_x64(True):
        points = np.outer([0, 1, 6], AXIS)
        found = np.asarray(jax.jit(lambda own: log_density(own.unpack(), points))(packed))
    np.testing.assert_allclose(found[1:] - found[0], [-0.5, -18], atol=1e-5)


def overwritten(distribution, **fields):
    vars(distribution).update(fields)
    return distribution


def two_normals(**weights):
    mixing = dist.Categorical(**weights, validate_args=False)
    return dist.MixtureSameFamily(mixing, dist.Normal(np.array([-9.0, 9.0])), validate_args=False)


def halves(first):
    return dist.MixtureGeneral(dist.Categorical(np.full(2, 0.5)), [first, dist.Normal()])


# Each has two accounts of itself. The second entry is the law that its parameters give.
TWO_FACED = {
    "another chi-square": (
        lambda: overwritten(dist.StudentT(4.0), _chi2=dist.Chi2(400.0)),
        lambda x: stats.t(4).cdf(x),
    ),
    "a wider support": (
        lambda: overwritten(dist.Uniform(0.0, 1.0), _support=dist.constraints.interval(0.0, 1.001)),
        lambda x: stats.uniform().cdf(x),
    ),
    "weights that add up to 9": (
        lambda: halves(two_normals(probs=np.array([3.0, 6.0]))),
        lambda x: stats.norm.cdf(x[:, None], [-9, 0, 9]) @ [1 / 6, 1 / 2, 1 / 3],
    ),
    "logits that drown their noise": (
        lambda: two_normals(logits=np.full(2, 1e18)),
        lambda x: stats.norm.cdf(x[:, None], [-9, 9]).mean(1),
    ),
}


@pytest.mark.parametrize("name", TWO_FACED)
def test_draws_and_density_follow_the_parameters_alone(name, no_trial):
    make, cdf = TWO_FACED[name]
    packed, points = for_chains(make()), np.array([-9.1, 0.4, 1.0005, 3.0, 8.8])

    @jax.jit
    def both(own):
        return own.unpack().sample(jax.random.key(0), (4000,)), log_density(own.unpack(), points)

    with jax.enable_x64(True):
        draws, log_densities = map(np.asarray, both(packed))
    assert stats.kstest(draws, cdf).pvalue > 0.001
    slopes = (cdf(points + 1e-5) - cdf(points - 1e-5)) / 2e-5
    np.testing.assert_allclose(np.exp(log_densities), slopes, atol=1e-8)


def test_independent_student_vectors_do_not_share_a_chi_square():
    packed = for_chains(dist.MultivariateStudentT(4.0, np.zeros((2, 1)), np.eye(1)).to_event(1))
    with jax.enable_x64(True):
        draws = np.asarray(jax.jit(lambda: packed.unpack().sample(jax.random.key(0), (4000,)))())
    assert stats.spearmanr(np.abs(draws[..., 0])).pvalue > 0.001


def transformed(transform, loc=0.0):
    return dist.TransformedDistribution(dist.Normal(np.full(2, loc)).to_event(1), transform)


def sheared_lattice():
    """Adding 2³³ leaves one coordinate 64 values to a deviation. The shear hides the repeats."""
    far, shear = np.array([0, 2.0**33]), np.array([[1, 0], [1, 2.0**13]])
    steps = [transforms.AffineTransform(sign * far, 1.0) for sign in (1, -1)]
    base = dist.Normal(0.0, np.array([1, 2.0**-13])).to_event(1)
    return dist.TransformedDistribution(
        base, [*steps, transforms.LowerCholeskyAffine(np.zeros(2), shear)]
    )


EXP = transforms.ExpTransform()
SLIGHTLY_FULL = np.array([[1.0, 0.01], [0.0, 1.0]])
REFUSED = {
    "low rank": (lambda: low_rank(1e-15), "condition number"),
    "a thin ellipse": (
        lambda: dist.MultivariateNormal(np.zeros(2), scale_tril=np.array([[1, 0], [1, 1e-14]])),
        "condition number",
    ),
    "far from 0": (lambda: dist.Normal(1e15, 1.0), "condition number"),
    "a huge df": (lambda: dist.StudentT(1e16), "df = 1e"),
    "a huge shape": (lambda: dist.Gamma(1e15, 1e15), "concentration = 1e"),
    "a negative weight": (lambda: two_normals(probs=np.array([1.001, -0.001])), "invalid probs"),
    "a full factor": (
        lambda: transformed(transforms.LowerCholeskyAffine(np.zeros(2), SLIGHTLY_FULL)),
        "invalid scale_tril",
    ),
    "no permutation": (
        lambda: transformed(transforms.PermuteTransform(np.zeros(2, int))),
        "invalid permutation",
    ),
    "a rare negative square": (
        lambda: transformed(transforms.PowerTransform(2.0), 4.0),
        "power of negative",
    ),
    "lost bits": (sheared_lattice, "coarse lattice"),
    "a logarithm of values near 1": (
        lambda: dist.TransformedDistribution(dist.LogNormal(0.0, 1e-12), EXP.inv),
        "coarse lattice",
    ),
    "a far window": (lambda: dist.TruncatedNormal(low=8.0, high=9.0), "keeps less than"),
    "an approximate sampler": (dist.TruncatedPolyaGamma, "does not follow"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_what_float64_cannot_mend_is_refused_however_rare(name, no_trial):
    make, reason = REFUSED[name]
    for wrap in (lambda own: own, rare):
        with pytest.raises(ValueError, match=f'{reason}.*method="pool"'):
            for_chains(wrap(make()))


@pytest.mark.parametrize("wrap", [Wrapper, as_prior])
def test_it_is_refused_inside_users_code_too(wrap, no_trial):
    with pytest.raises(ValueError, match="condition number"):
        for_chains(wrap(rare(low_rank(1e-15))))
    with pytest.raises(ValueError, match="coarse lattice"):
        for_chains(wrap(sheared_lattice()))


def test_a_mixture_is_tried_with_its_own_weights_and_with_equal_ones(monkeypatch):
    """Equal weights alone would let many light components hide a heavy one."""
    tried = []
    monkeypatch.setattr(reference_check, "_failure_in_trial", tried.append)
    for_chains(rare(dist.SoftLaplace(0.0, 1.0)))
    weights = [each.unpack().mixing_distribution.probs[1] for each in tried]
    assert weights == pytest.approx([1e-6, 0.5])


def test_one_draw_cannot_stand_for_two_coordinates():
    liar = dist.Normal(np.zeros(2)).to_event(1)
    overwritten(liar.base_dist, _batch_shape=(1,))
    with pytest.raises(ValueError, match=r'states the shape.*method="pool"'):
        for_chains(liar)


class Cached(dist.Distribution):
    """A normal law that draws by a factor, and scores by a precision that it rounded itself."""

    support = dist.constraints.real_vector

    def __init__(self, thin, dtype):
        factor = np.array([[0.7, 0.0], [0.9, thin]])
        self.factor = factor.astype(dtype)
        self.precision = np.linalg.inv(factor @ factor.T).astype(dtype)
        super().__init__(event_shape=(2,))

    def sample(self, key, sample_shape=()):
        return jax.random.normal(key, self.shape(sample_shape)) @ self.factor.T

    def log_prob(self, value):
        return -((value @ self.precision) * value).sum(-1) / 2


def test_a_class_of_ones_own_is_refused_where_its_rounded_constants_matter():
    with pytest.raises(ValueError, match="last bits of its own numbers"):
        for_chains(Cached(1e-3, F32))
    assert for_chains(Cached(0.3, F32))


def continuous_families():
    """The families that are copied and not recorded, by the parameter that they are made with."""
    discrete = ("Bernoulli", "Binomial", "Categorical", "Multinomial", "Geometric", "Poisson")
    others = ("Discrete", "Hurdle", "Ordered", "ZeroInflated", "Delta", "Improper", "Mask", "Unit")
    recorded = ("sparse", "EulerMaruyama", "Levy")
    words = (*discrete, *others, *recorded)
    return [n for n in FAMILIES if n.startswith("Relaxed") or not any(w in n for w in words)]


@pytest.mark.parametrize("name", continuous_families())
def test_each_family_made_in_float32_holds_the_numbers_that_float64_derives(name):
    """A sampler and its density agree when NumPyro's constructor made all that they read."""
    parameter = F32(3 * 2.0**-12)  # ill-conditioned for most, and exact in small sums
    found = dict(named_leaves(in_float64(pack(FAMILIES[name](parameter))).unpack()))
    with jax.enable_x64(True):
        wanted = dict(named_leaves(FAMILIES[name](float(parameter))))
    for field, value in wanted.items():
        assert found[field].dtype != F32
        np.testing.assert_allclose(found[field], value, rtol=1e-12, err_msg=field)
