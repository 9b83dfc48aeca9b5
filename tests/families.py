"""Every NumPyro family, as a function of one positive number that may be a batch of them."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import scipy.sparse
from numpyro.distributions import constraints, transforms

EYE, ZEROS = np.eye(2), np.zeros(2)
CORRELATION_FACTOR = np.array([[1.0, 0.0], [0.6, 0.8]])
SHARES = np.array([0.2, 0.3, 0.5])
LINKS = np.array([[0, 1.0, 0], [1, 0, 1], [0, 1, 0]])


def vector(a):
    return np.multiply.outer(a, [1.0, 1.5])


def matrix(a):
    return np.multiply.outer(a, [[1.0, 0.0], [0.25, 1.0]])


def shares(a):
    return SHARES ** np.expand_dims(a, -1) / np.sum(SHARES ** np.expand_dims(a, -1), -1)[..., None]


def drift(value, _):
    return -value, jnp.ones_like(value)


FAMILIES = {
    "AsymmetricLaplace": lambda a: dist.AsymmetricLaplace(0.0, a, 2.0),
    "AsymmetricLaplaceQuantile": lambda a: dist.AsymmetricLaplaceQuantile(0.0, a, 0.3),
    "BernoulliLogits": dist.BernoulliLogits,
    "BernoulliProbs": lambda a: dist.BernoulliProbs(a / 4),
    "Beta": lambda a: dist.Beta(a, 2.0),
    "BetaBinomial": lambda a: dist.BetaBinomial(a, 2.0, 6),
    "BetaNegativeBinomial": lambda a: dist.BetaNegativeBinomial(4.0, a + 3, 3.0),
    "BetaProportion": lambda a: dist.BetaProportion(a / 4, 5.0),
    "BinomialLogits": lambda a: dist.BinomialLogits(a, 6),
    "BinomialProbs": lambda a: dist.BinomialProbs(a / 4, 6),
    "CAR": lambda a: dist.CAR(np.zeros(3), 0.4, a, LINKS),
    "CAR, sparse": lambda a: dist.CAR(
        np.zeros(3), 0.4, a, scipy.sparse.csr_matrix(LINKS), is_sparse=True
    ),
    "CategoricalLogits": lambda a: dist.CategoricalLogits(vector(a)),
    "CategoricalProbs": lambda a: dist.CategoricalProbs(shares(a)),
    "Cauchy": dist.Cauchy,
    "Chi2": lambda a: dist.Chi2(a + 2),
    "CirculantNormal": lambda a: dist.CirculantNormal(
        np.zeros(4), np.multiply.outer(a, [1, 0.25, 0.125, 0.25])
    ),
    "Dagum": lambda a: dist.Dagum(a, 3.0, 1.0),
    "Delta": dist.Delta,
    "Dirichlet": lambda a: dist.Dirichlet(vector(a)),
    "DirichletMultinomial": lambda a: dist.DirichletMultinomial(vector(a), 5),
    "DiscreteUniform": lambda a: dist.DiscreteUniform(0, np.round(4 * a).astype(int)),
    "DoublyTruncatedPowerLaw": lambda a: dist.DoublyTruncatedPowerLaw(a, 1.0, 3.0),
    "EulerMaruyama": lambda a: dist.EulerMaruyama(np.arange(3) / 4, drift, dist.Normal(a)),
    "ExpandedDistribution": lambda a: (
        dist.Normal(vector(a)[..., :1]).expand((*np.shape(a), 2)).to_event(1)
    ),
    "Exponential": dist.Exponential,
    "FoldedDistribution": lambda a: dist.FoldedDistribution(dist.Normal(a)),
    "Gamma": lambda a: dist.Gamma(a + 1),
    "GammaPoisson": dist.GammaPoisson,
    "GaussianCopula": lambda a: dist.GaussianCopula(
        dist.Exponential(vector(a)), correlation_cholesky=CORRELATION_FACTOR
    ),
    "GaussianCopulaBeta": lambda a: dist.GaussianCopulaBeta(
        vector(a), 2.0, correlation_cholesky=CORRELATION_FACTOR
    ),
    "GaussianRandomWalk": lambda a: dist.GaussianRandomWalk(a, 3),
    "GaussianStateSpace": lambda a: dist.GaussianStateSpace(3, EYE / 2, scale_tril=matrix(a)),
    "GeometricLogits": dist.GeometricLogits,
    "GeometricProbs": lambda a: dist.GeometricProbs(a / 4),
    "Gompertz": dist.Gompertz,
    "Gumbel": dist.Gumbel,
    "HalfCauchy": dist.HalfCauchy,
    "HalfNormal": dist.HalfNormal,
    "HurdleGamma": lambda a: dist.HurdleGamma(0.3, a + 1, 1.0),
    "HurdleLogNormal": lambda a: dist.HurdleLogNormal(0.3, a, 1.0),
    "HurdleLogits": lambda a: dist.HurdleLogits(dist.Poisson(a), 0.0),
    "HurdlePoisson": lambda a: dist.HurdlePoisson(0.3, a),
    "HurdleProbs": lambda a: dist.HurdleProbs(dist.Poisson(a), 0.3),
    "ImproperUniform": lambda a: dist.ImproperUniform(constraints.positive, np.shape(a), ()),
    "Independent": lambda a: dist.Normal(vector(a)).to_event(1),
    "IntervalCensoredDistribution": lambda a: dist.IntervalCensoredDistribution(
        dist.Normal(a), 0, 0
    ),
    "InverseGamma": lambda a: dist.InverseGamma(3.0, a),
    "InverseWishart": lambda a: dist.InverseWishart(a + 4, EYE),
    "InverseWishartCholesky": lambda a: dist.InverseWishartCholesky(a + 4, EYE),
    "Kumaraswamy": lambda a: dist.Kumaraswamy(a, 2.0),
    "LKJ": lambda a: dist.LKJ(3, a + 1),
    "LKJCholesky": lambda a: dist.LKJCholesky(3, a + 1),
    "Laplace": dist.Laplace,
    "LeftCensoredDistribution": lambda a: dist.LeftCensoredDistribution(dist.Normal(a), True),
    "LeftTruncatedDistribution": lambda a: dist.TruncatedNormal(a, low=0.5),
    "LeftTruncatedGamma": lambda a: dist.LeftTruncatedGamma(dist.Gamma(a + 1), 0.5),
    "Levy": lambda a: dist.Levy(0.0, a),
    "LogNormal": dist.LogNormal,
    "LogUniform": lambda a: dist.LogUniform(0.5, a + 1),
    "Logistic": dist.Logistic,
    "LowRankMultivariateNormal": lambda a: dist.LowRankMultivariateNormal(
        ZEROS, matrix(a), ZEROS + 1
    ),
    "LowerTruncatedPowerLaw": lambda a: dist.LowerTruncatedPowerLaw(-a - 2, 1.0),
    "MaskedDistribution": lambda a: dist.Normal(a).mask(np.asarray(a) > 0),
    "MatrixNormal": lambda a: dist.MatrixNormal(np.zeros((2, 2)), matrix(a), EYE),
    "MixtureGeneral": lambda a: dist.MixtureGeneral(
        dist.Categorical(np.full(2, 0.5)),
        [dist.Uniform(0.0, a), dist.Uniform(a + 1, a + 2)],
        support=constraints.real,
    ),
    "MixtureSameFamily": lambda a: dist.MixtureSameFamily(
        dist.Categorical(np.full(2, 0.5)),
        dist.TransformedDistribution(dist.HalfNormal(), transforms.AffineTransform(vector(a), 0.1)),
    ),
    "MultinomialLogits": lambda a: dist.MultinomialLogits(vector(a), 5),
    "MultinomialProbs": lambda a: dist.MultinomialProbs(shares(a), 5),
    "MultivariateNormal": lambda a: dist.MultivariateNormal(ZEROS, scale_tril=matrix(a)),
    "MultivariateStudentT": lambda a: dist.MultivariateStudentT(4.0, vector(a), EYE),
    "NegativeBinomial2": lambda a: dist.NegativeBinomial2(a, 3.0),
    "NegativeBinomialLogits": lambda a: dist.NegativeBinomialLogits(a, 0.0),
    "NegativeBinomialProbs": lambda a: dist.NegativeBinomialProbs(a, 0.5),
    "Normal": dist.Normal,
    "OrderedLogistic": lambda a: dist.OrderedLogistic(a, np.array([0.0, 1.0])),
    "Pareto": lambda a: dist.Pareto(1.0, a + 1),
    "Poisson": dist.Poisson,
    "ProjectedNormal": lambda a: dist.ProjectedNormal(vector(a)),
    "RelaxedBernoulliLogits": lambda a: dist.RelaxedBernoulliLogits(2.0, a),
    "RightCensoredDistribution": lambda a: dist.RightCensoredDistribution(dist.Normal(a), False),
    "RightTruncatedDistribution": lambda a: dist.TruncatedNormal(a, high=1.5),
    "RightTruncatedGamma": lambda a: dist.RightTruncatedGamma(dist.Gamma(a + 1), 2.5),
    "SineBivariateVonMises": lambda a: dist.SineBivariateVonMises(0.0, 0.0, a, 1.0, 0.25),
    "SineSkewed": lambda a: dist.SineSkewed(
        dist.VonMises(0.0, np.expand_dims(a, -1)).to_event(1), np.array([0.375])
    ),
    "SoftLaplace": lambda a: dist.SoftLaplace(a, 1.0),
    "StudentT": lambda a: dist.StudentT(4.0, a),
    "TransformedDistribution": lambda a: dist.TransformedDistribution(
        dist.Exponential(a), [transforms.PowerTransform(a), transforms.AffineTransform(1.0, -a)]
    ),
    "TruncatedPolyaGamma": lambda a: dist.TruncatedPolyaGamma(np.shape(a)),
    "TwoSidedTruncatedDistribution": lambda a: dist.TruncatedNormal(a, low=0.5, high=a + 1),
    "TwoSidedTruncatedGamma": lambda a: dist.TwoSidedTruncatedGamma(dist.Gamma(a + 1), 0.5, 2.5),
    "Uniform": lambda a: dist.Uniform(0.0, a),
    "Unit": dist.Unit,
    "VonMises": lambda a: dist.VonMises(0.0, a),
    "Weibull": lambda a: dist.Weibull(a, 2.0),
    "Wishart": lambda a: dist.Wishart(a + 3, EYE),
    "WishartCholesky": lambda a: dist.WishartCholesky(a + 3, EYE),
    "ZeroInflatedLogits": lambda a: dist.ZeroInflatedLogits(dist.Poisson(a), 0.0),
    "ZeroInflatedPoisson": lambda a: dist.ZeroInflatedPoisson(0.3, a),
    "ZeroInflatedProbs": lambda a: dist.ZeroInflatedProbs(dist.Poisson(a), 0.3),
    "ZeroSumNormal": lambda a: dist.ZeroSumNormal(1.5, (3,)).expand(np.shape(a)),
}
