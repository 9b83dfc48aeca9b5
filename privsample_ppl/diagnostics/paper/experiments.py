"""Each experiment compares samplers tuned for a global universe and for a local one."""

import itertools
import math
import warnings
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from numpyro.distributions import Distribution
from scipy import stats

from privsample_ppl.compiling.chunks import dimension
from privsample_ppl.diagnostics.exact.divergences import estimator
from privsample_ppl.diagnostics.exact.grid import Grid
from privsample_ppl.diagnostics.exact.integrands import integrand
from privsample_ppl.diagnostics.exact.monte_carlo import Sample
from privsample_ppl.diagnostics.exact.numpy_densities import Member, Pair
from privsample_ppl.diagnostics.exact.numpy_solver import Clip, Logs
from privsample_ppl.diagnostics.exact.quadrature import MAX_DIMENSION
from privsample_ppl.diagnostics.paper.clients import MEANS, laplace, mixture, random_clients
from privsample_ppl.diagnostics.paper.published import BUDGETS, FINITE_20, LAPLACE_1D
from privsample_ppl.distributions.private import PrivateDistribution
from privsample_ppl.errors import UtilityWarning, whole_number
from privsample_ppl.mechanisms.density import ClipMechanism, DensityMechanism, MixtureMechanism
from privsample_ppl.privacy.notions import GaussianLDP, PureLDP
from privsample_ppl.universes import Neighborhood, Universe

Sampler = tuple[str, str, str]  # notion, universe, mechanism

KEYS = ["notion", "universe", "mechanism", "f", "budget"]
# What the figures plot, as multiples of the library's divergences.
MEASURES = {"kl": ("kl", 1.0), "tv": ("tv", 1.0), "half_hellinger": ("hellinger", 0.5)}
_NOTIONS = {"pure": PureLDP, "gaussian": GaussianLDP}
_MECHANISMS = {"clip": ClipMechanism, "mixture": MixtureMechanism}
_UNIVERSES = ("global", "local")
_PAPERS: list[Sampler] = [
    *(("pure", universe, "clip") for universe in _UNIVERSES),
    *(("gaussian", universe, "mixture") for universe in _UNIVERSES),
]


def four_modes() -> dict[str, PrivateDistribution]:
    """The four private densities of the paper's first figure, by title, for `plot_panels`."""
    client = mixture(np.full(4, 0.25), np.r_[np.eye(2), -np.eye(2)], 2.0)
    reference = laplace(np.zeros(2), 2.0)
    universes = {"global": Universe(reference, 1 / 6, 6), "local": Neighborhood(reference, 2)}
    laws = {}
    for sampler in _PAPERS:
        symbol, budget = ("ε", 1.0) if sampler[0] == "pure" else ("ν", 1.5)
        mechanism = _mechanism(sampler, budget, universes)
        laws[f"{sampler[1]}, {symbol} = {budget:g}"] = mechanism.distribution(client)
    return laws


def finite_space(k: int = 20) -> pd.DataFrame:
    """The worst-case risk on k outcomes: over all distributions, and within γ = k/2 − 1 of uniform.

    One row for each notion, universe, mechanism, f and budget, with `value` and `published`.
    """
    everything = Universe.finite(whole_number("k", k, 5))
    universes = {"global": everything, "local": Neighborhood(everything.reference, k / 2 - 1)}
    rows = []
    for sampler, budget in itertools.product(_PAPERS, BUDGETS):
        mechanism = _mechanism(sampler, budget, universes)
        for f, (name, factor) in MEASURES.items():
            rows.append((*sampler, f, budget, factor * mechanism.worst_case_risk(name)))
    return _table(rows, ["value"], FINITE_20 if k == 20 else {})


def laplace_mixtures(
    dim: int = 1, *, num_clients: int = 100, means: str = "ball", global_gamma: float | None = None
) -> pd.DataFrame:
    """The largest divergence among random Laplace mixtures, drawn afresh for each budget.

    All clients are ranked on one set of quasi-random points, which also gives the `mean` over
    them. The worst is then measured again as `divergence` would, which gives `value` and `error`.
    The result is a DataFrame like that of `finite_space`, with those columns and `published`.

    Args:
        dim: The dimension, up to 1,000.
        num_clients: How many clients to draw for each budget.
        means: Components' means are uniform on the unit ℓ₁ "ball", or on its "axes".
        global_gamma: The global universe is (1/this, this). The default is 3e in one dimension,
            as in the paper's figures, and otherwise 9, as in its text. The local γ is 3.
    """
    dim = whole_number("dim", dim, 1, 1000)
    num_clients = whole_number("num_clients", num_clients, 1, 10_000)
    if means not in MEANS:
        raise ValueError(f"Expected means to be one of {list(MEANS)}; got {means!r}.")
    if global_gamma is None:
        global_gamma = 3 * math.e if dim == 1 else 9.0
    reference = laplace(np.zeros(dim))
    universes: dict[str, Universe] = {
        "global": Neighborhood(reference, global_gamma),
        "local": Neighborhood(reference, 3),
    }
    extras = [("gaussian", "local", "clip")]
    if dim == 2:
        extras.append(("pure", "local", "mixture"))
    points = stats.laplace.ppf(stats.qmc.Sobol(dim, rng=0).random(2**11 if dim == 1 else 2**12))
    rows = []
    for seed, budget in enumerate(BUDGETS, 1):
        clients = random_clients(dim, num_clients, seed, means)
        ratios = _log_ratios(clients, reference, points)
        for sampler in _PAPERS + extras:
            results = _worst(_mechanism(sampler, budget, universes), clients, ratios)
            rows += [(*sampler, f, budget, *figures) for f, *figures in results]
    is_published = (dim, num_clients, global_gamma) == (1, 100, 3 * math.e)
    return _table(rows, ["value", "error", "mean"], LAPLACE_1D if is_published else {})


def _mechanism(sampler: Sampler, budget: float, universes: dict[str, Universe]) -> DensityMechanism:
    notion, universe, mechanism = sampler
    with warnings.catch_warnings():
        # Some of the paper's budgets exceed what its local universes can use.
        warnings.simplefilter("ignore", UtilityWarning)
        return _MECHANISMS[mechanism](_NOTIONS[notion](budget), universes[universe])


def _log_ratios(clients: list[Distribution], reference: Distribution, points: NDArray) -> NDArray:
    log_reference = Member(reference).log_density(points)
    return np.array([Member(client).log_density(points) - log_reference for client in clients])


def _worst(
    mechanism: DensityMechanism, clients: list[Distribution], log_ratios: NDArray
) -> Iterator[tuple[str, float, float, float]]:
    """For each f: the largest divergence, its error, and the mean divergence."""
    clip, flat = Clip.of(mechanism.phi(mechanism.band)), np.zeros(log_ratios.shape[1])
    # Every w lies between 1/e and e, so points that follow h serve all clients.
    masses = [clip.masses(Logs(row, flat, row), flat) for row in log_ratios]
    num_points = None if dimension(clients[0]) <= MAX_DIMENSION else 2**15
    measured: dict[int, Grid | Sample] = {}
    for f, (name, factor) in MEASURES.items():
        terms = integrand(name)
        values = np.array([terms(own.client, own.private).sum() for own in masses])
        worst = int(values.round(12).argmax())
        if worst not in measured:
            pair = Pair(mechanism.distribution(clients[worst], num_points=64))
            measured[worst] = estimator(pair, "auto", num_points, seed=0)
        result = measured[worst].integrate(terms)
        yield f, factor * result.value, factor * result.error, factor * max(values.mean(), 0.0)


def _table(rows: Sequence[tuple], columns: list[str], published: dict) -> pd.DataFrame:
    table = pd.DataFrame(rows, columns=KEYS + columns)
    blank = [math.nan] * len(BUDGETS)
    table["published"] = [published.get(row[:4], blank)[BUDGETS.index(row[4])] for row in rows]
    return table.set_index(KEYS).sort_index()
