"""What privacy costs a client: D_f(P ‖ Q), by grid where one reaches and else by Monte Carlo."""

import math

import numpy as np
from numpyro.distributions import Distribution

from privsample_ppl.clients.in_jax.intake import Client, against, as_client
from privsample_ppl.clients.kinds import as_numpyro
from privsample_ppl.compiling.tracing import is_concrete
from privsample_ppl.diagnostics.exact.grid import Grid
from privsample_ppl.diagnostics.exact.integrands import Divergence, Integrand, integrand
from privsample_ppl.diagnostics.exact.monte_carlo import Sample
from privsample_ppl.diagnostics.exact.numpy_densities import Pair, check_law
from privsample_ppl.diagnostics.exact.quadrature import MAX_POINTS, MIN_POINTS, NoGridError
from privsample_ppl.distributions.phi import FAR_UPPER
from privsample_ppl.distributions.private import PrivateDistribution
from privsample_ppl.errors import whole_number
from privsample_ppl.mcmc.tempering.ladder import BEYOND
from privsample_ppl.mechanisms.risk import Generator
from privsample_ppl.progress import status

METHODS = ("auto", "grid", "monte_carlo")


@status("Measuring the divergence")
def divergence(
    client: Client,
    q: Distribution,
    f: str | Generator = "kl",
    *,
    epsilon: float | None = None,
    method: str = "auto",
    num_points: int | None = None,
    seed: int = 0,
) -> Divergence:
    """D_f(P ‖ Q) = E_Q f(p/q). It depends on the client, and is not for release.

    Args:
        client: P, as a NumPyro distribution or an unnormalised log-density of one point.
        q: A private distribution, of this client or another, or any NumPyro distribution.
            Its batch shape is broadcast with the client's.
        f: "kl", "tv", "hellinger", "chi2", "hockey_stick", or a convex function with f(1) = 0.
        epsilon: For "hockey_stick" alone, which is the integral of max(0, p − e^ε·q).
        method: "grid", "monte_carlo", or "auto" for the grid wherever one reaches.
        num_points: About how many points to use for each client. More buy accuracy.
        seed: Of the Monte Carlo draws.
    """
    terms, q = integrand(f, epsilon), as_numpyro(q)
    check_law(q, private=False)
    if not isinstance(method, str) or method not in METHODS:
        raise ValueError(f"Expected method to be one of {list(METHODS)}; got {method!r}.")
    if num_points is not None:
        num_points = whole_number("num_points", num_points, MIN_POINTS, MAX_POINTS)
    seed = whole_number("seed", seed, 0)
    space = q.target().reference if isinstance(q, PrivateDistribution) else q
    client = as_client(against(client, getattr(q, "reference", q)), space, with_sampler=True)
    if not is_concrete(client):
        raise TypeError(
            "Expected a client with concrete values; got tracers. Call this outside jit."
        )
    shape = _batch_shape(client, q)
    results = [
        _measured(Pair(q, client, index), terms, method, num_points, seed)
        for index in np.ndindex(shape)
    ]
    if not shape:
        return results[0]
    value, error, heavy_tails = (
        np.reshape([getattr(result, name) for result in results], shape)
        for name in ("value", "error", "heavy_tails")
    )
    on_grid = all(result.method == "grid" for result in results)
    return Divergence(value, error, "grid" if on_grid else "monte_carlo", heavy_tails)


def _measured(
    pair: Pair, terms: Integrand, method: str, num_points: int | None, seed: int
) -> Divergence:
    found = estimator(pair, method, num_points, seed).integrate(terms)
    # A grid can miss a narrow client that is far away, and a wide band reaches such clients.
    if method == "auto" and found.method == "grid" and found.heavy_tails and _is_far(pair):
        return estimator(pair, "monte_carlo", num_points, seed).integrate(terms)
    return found


def _is_far(pair: Pair) -> bool:
    return pair.clip.log_upper > math.log(FAR_UPPER) and pair.can_temper()


def estimator(pair: Pair, method: str, num_points: int | None, seed: int) -> Grid | Sample:
    """A grid where one reaches and `method` allows it, and else a Monte Carlo sample."""
    if method != "monte_carlo":
        try:
            return Grid(pair, num_points)
        except NoGridError:
            if method == "grid":
                raise
    return Sample(pair, num_points, seed, pair.clip.log_upper + BEYOND if _is_far(pair) else None)


def _batch_shape(client: Distribution, q: Distribution) -> tuple[int, ...]:
    shapes = f"got batch shapes {client.batch_shape} and {q.batch_shape}"
    try:
        shape = np.broadcast_shapes(client.batch_shape, q.batch_shape)
    except ValueError:
        raise ValueError(f"Expected the client and q to broadcast; {shapes}.") from None
    if 0 in shape:
        raise ValueError(f"Expected at least one client; {shapes}.")
    return shape
