"""Do the analyst's 90% intervals cover the truth? Run as `python -m benchmarks.calibration`.

Each population has a mean θ from the prior, and each of its clients releases one value of
N(θ, I) with `mechanism.release`. The analyst's model has the default `mechanism.distribution`
as its likelihood. Its posterior is integrated by importance sampling, which needs about a tenth
of the evaluations that NUTS would.
"""

import argparse
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpy.typing import NDArray
from numpyro.infer.util import log_density
from scipy import special, stats

import privsample_ppl as ps
from tests.exact import Shift

DIM, EPSILON, GAMMA, PRIOR_SCALE, LEVEL = 5, 2.0, 5.0, 0.5, 0.9
NUM_DRAWS, WIDENING, MAX_ROUNDS = 512, 1.2, 5  # of the importance sampler's proposal
ENDS = np.array([1 - LEVEL, 1 + LEVEL]) / 2


class Study(NamedTuple):
    """A row for each population.

    Attributes:
        truth: θ.
        intervals: For each model, the two ends of the interval of each coordinate.
        drift: What the error in the scale does to the posterior mean, in posterior deviations.
        ess: The effective size of the importance sample.
    """

    truth: NDArray
    intervals: dict[str, NDArray]
    drift: NDArray
    ess: NDArray

    def covered(self, model: str) -> NDArray:
        """Whether each interval of this model holds the truth."""
        low, high = np.moveaxis(self.intervals[model], -1, 0)
        return (low <= self.truth) & (self.truth <= high)


def client(theta: jax.Array) -> dist.Distribution:
    return dist.Normal(theta, 1.0).to_event(1)


def study(
    num_populations: int,
    num_clients: int,
    num_points: int | None = None,
    num_draws: int = NUM_DRAWS,
) -> Study:
    """Simulate the populations, release, and infer."""
    universe = ps.Neighborhood(client(jnp.zeros(DIM)), GAMMA)
    mechanism = ps.ClipMechanism(ps.PureLDP(EPSILON), universe)
    posterior = _importance_sampler(mechanism, num_points, num_draws)
    truth = np.random.default_rng(0).normal(0, PRIOR_SCALE, (num_populations, DIM))
    intervals: dict[str, list[NDArray]] = {"noise-aware": [], "exact scale": [], "naive": []}
    drift, ess = [], []
    for seed, theta in enumerate(truth):
        clients = client(theta).expand((num_clients,))
        released = mechanism.release(clients, insecure_seed=seed).value
        draws, log_proposal, log_joint = posterior(released)
        exact = [_exact_log_joint(draw, released, mechanism.band) for draw in draws]
        weights, exact_weights = special.softmax([log_joint, exact] - log_proposal, axis=1)

        intervals["noise-aware"].append(_weighted_interval(draws, weights))
        intervals["exact scale"].append(_weighted_interval(draws, exact_weights))
        intervals["naive"].append(_naive_interval(released))
        deviation = np.sqrt(np.diag(np.cov(draws.T, aweights=exact_weights)))
        drift.append((weights - exact_weights) @ draws / deviation)
        ess.append(1 / np.sum(weights**2))
    stacked = {name: np.array(rows) for name, rows in intervals.items()}
    return Study(truth, stacked, np.array(drift), np.array(ess))


def _importance_sampler(
    mechanism: ps.ClipMechanism, num_points: int | None, num_draws: int
) -> Callable[[NDArray], tuple[NDArray, NDArray, NDArray]]:
    """A map from releases to draws of θ, with the proposal's and the model's log-density."""

    def likelihood(theta: jax.Array) -> dist.Distribution:
        return mechanism.distribution(client(theta), num_points=num_points)

    def model(released: NDArray) -> None:
        theta = numpyro.sample("theta", dist.Normal(jnp.zeros(DIM), PRIOR_SCALE).to_event(1))
        with numpyro.plate("clients", len(released)):
            numpyro.sample("z", likelihood(theta), obs=released)

    @jax.jit
    def log_joint(theta: jax.Array, released: NDArray) -> jax.Array:
        return log_density(model, (released,), {}, {"theta": theta})[0]

    scores = jax.jit(jax.jacfwd(lambda theta, released: likelihood(theta).log_prob(released)))
    noise = stats.qmc.MultivariateNormalQMC(np.zeros(DIM), rng=0).random(num_draws)
    log_proposal = stats.norm.logpdf(noise).sum(1)

    def posterior(released: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        # Fisher scoring finds the mode and the curvature there.
        mode = released.mean(0, dtype=float)
        for _ in range(12):
            rows = np.asarray(scores(mode, released), float)
            precision = rows.T @ rows + np.eye(DIM) / PRIOR_SCALE**2
            mode = mode + np.linalg.solve(precision, rows.sum(0) - mode / PRIOR_SCALE**2)
        centre, covariance = mode, np.linalg.inv(precision)
        for _ in range(MAX_ROUNDS):
            draws = centre + WIDENING * noise @ np.linalg.cholesky(covariance).T
            values = np.array([log_joint(draw, released) for draw in draws], float)
            weights = special.softmax(values - log_proposal)
            ess = 1 / np.sum(weights**2)
            if ess > 0.4 * num_draws:
                break
            # The posterior is skewed here, so the proposal moves toward its moments.
            centre, found = weights @ draws, np.cov(draws.T, aweights=weights)
            covariance = (ess * found + 2 * DIM * covariance) / (ess + 2 * DIM)
        return draws, log_proposal, values

    return posterior


def _exact_log_joint(theta: NDArray, released: NDArray, band: ps.Band) -> float:
    """The same posterior up to a constant, with the scale from its closed form."""
    norm = np.linalg.norm(theta)
    log_phi = Shift(norm, band.lower, band.upper).log_phi(released @ theta / norm)
    return log_phi.sum() - (norm / PRIOR_SCALE) ** 2 / 2


def _weighted_interval(draws: NDArray, weights: NDArray) -> NDArray:
    order = np.argsort(draws, axis=0)
    levels = np.cumsum(weights[order], axis=0) - weights[order] / 2
    ranked = np.take_along_axis(draws, order, axis=0)
    return np.array([np.interp(ENDS, *pair) for pair in zip(levels.T, ranked.T, strict=True)])


def _naive_interval(released: NDArray) -> NDArray:
    """The conjugate posterior that takes releases for draws of N(θ, I)."""
    precision = len(released) + PRIOR_SCALE**-2
    return stats.norm.ppf(ENDS, released.sum(0)[:, None] / precision, precision**-0.5)


def main(
    num_populations: int = 200, num_clients: int = 2000, num_points: int | None = None
) -> None:
    result = study(num_populations, num_clients, num_points)
    print("| model | coverage | by coordinate | mean width | error of the midpoint (RMS) |")
    print("|---|---|---|---|---|")
    for name, ends in result.intervals.items():
        covered = result.covered(name).mean(0)
        error = np.sqrt(np.mean((ends.mean(-1) - result.truth) ** 2))
        print(
            f"| {name} | {covered.mean():.1%} | {covered.min():.1%} to {covered.max():.1%} "
            f"| {np.diff(ends).mean():.3f} | {error:.3f} |"
        )
    drift = np.sqrt(np.mean(result.drift**2))
    print(
        f"\nThe error in the scale moves the posterior mean by {drift:.2f}"
        f" deviations (RMS), and by {np.abs(result.drift).max():.2f} at most. "
        f"Effective draws of {NUM_DRAWS}: median {np.median(result.ess):.0f}, "
        f"least {result.ess.min():.0f}."
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--populations", type=int, default=200)
    parser.add_argument("--clients", type=int, default=2000)
    parser.add_argument("--points", type=int, help="num_points of the likelihood")
    args = parser.parse_args()
    main(args.populations, args.clients, args.points)
