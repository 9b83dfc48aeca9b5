"""What a release would be worth at each budget, before any of it is spent."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpyro.distributions import Distribution

from privsample_ppl.clients.in_jax.intake import Client, against
from privsample_ppl.diagnostics.exact.integrands import integrand
from privsample_ppl.diagnostics.exact.monte_carlo import Sample
from privsample_ppl.diagnostics.exact.numpy_densities import NOT_FOR_RELEASE, Pair
from privsample_ppl.diagnostics.exact.numpy_solver import Clip, Masses
from privsample_ppl.errors import UtilityWarning, positive_number, whole_number
from privsample_ppl.mechanisms.density import ClipMechanism, MixtureMechanism
from privsample_ppl.privacy.notions import PureLDP
from privsample_ppl.progress import status
from privsample_ppl.universes import Neighborhood

_MAX_EPSILONS = 20  # budgets in one forecast
_LARGEST_EASY_POOL = 2**16  # candidates
_ATYPICAL = 0.01  # of the client's own draws


@dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    """How far a client is from the reference, and how much of the way each ε goes.

    Attributes:
        nats: KL(client ‖ reference).
        error: One standard error of `nats`.
        reliable: False if the client lies beyond what was searched, so `nats` may be far larger.
        table: A row for each ε. `gamma` and `method` are the settings to use. `nats` is
            KL(release ‖ reference), and `tv` the total variation from the client. `typical` is the
            share of releases whose log w is above the 1% quantile of the client's own draws, and
            `error` the larger standard error of those two.
    """

    nats: float
    error: float
    reliable: bool
    table: pd.DataFrame

    def __repr__(self) -> str:
        formats = {"epsilon": "{:g}".format, "gamma": "{:.3g}".format}
        rows = self.table.reset_index().to_string(
            index=False, formatters=formats, float_format="%.2f"
        )
        doubt = "" if self.reliable else ", or far more: the search did not reach all of it"
        return (
            f"The client lies {self.nats:.2f} ± {self.error:.2f} nats from the reference{doubt}.\n"
            f"{rows}\nThis {NOT_FOR_RELEASE}."
        )


@status("Forecasting")
def forecast(
    client: Client,
    reference: Distribution,
    epsilons: Sequence[float] = (1, 2, 4, 8, 16, 32, 64),
    *,
    gamma: float | None = None,
    num_samples: int = 1,
    mechanism: str = "clip",
    seed: int = 0,
) -> Forecast:
    """Estimate what releases would be like. It spends no budget, and reveals the client.

    Choosing a budget by a private client's own forecast would leak. Choose by a public stand-in.

    Args:
        client: One client, or a public stand-in for it.
        reference: The public reference.
        epsilons: The budgets of pure LDP to try.
        gamma: By default, each budget's own.
        num_samples: The samples that would share each budget.
        mechanism: "clip" or "mixture".
        seed: Of the Monte Carlo draws.
    """
    epsilons = sorted({positive_number("epsilon", each) for each in np.ravel(epsilons).tolist()})
    whole_number("the number of budgets", len(epsilons), 1, _MAX_EPSILONS)
    if mechanism not in ("clip", "mixture"):
        raise ValueError(f"Expected mechanism to be 'clip' or 'mixture'; got {mechanism!r}.")
    kind, universe = (
        ClipMechanism if mechanism == "clip" else MixtureMechanism,
        Neighborhood(reference, gamma),
    )
    with warnings.catch_warnings(action="ignore", category=UtilityWarning):
        options = [kind(PureLDP(each), universe, num_samples=num_samples) for each in epsilons]
    pair = Pair.against(universe.reference_copy.packed.unpack(), against(client, reference))
    can_temper = pair.can_temper()
    sample = Sample(pair, None, whole_number("seed", seed, 0), np.inf if can_temper else None)
    distance = sample.integrate(integrand("kl"))

    rows = []
    for each in options:
        values, errors = sample.estimate(Clip.of(each.phi(each.band)), _worth)
        needs_mcmc = can_temper and 64 / each.band.alpha > _LARGEST_EASY_POOL
        rows.append((each.universe.c2, "nuts" if needs_mcmc else "pool", *values, errors[1:].max()))
    names = ["gamma", "method", "nats", "tv", "typical", "error"]
    table = pd.DataFrame(rows, pd.Index(epsilons, name="epsilon"), names)
    return Forecast(float(distance), float(distance.error), not distance.heavy_tails, table)


def _worth(masses: Masses) -> list[float]:
    """The nats, total variation and typical share of a `Forecast`."""
    with np.errstate(invalid="ignore"):
        log_ratios = np.nan_to_num(masses.client - masses.reference, nan=-np.inf)
    order = np.argsort(log_ratios)
    cut = log_ratios[order[np.exp(masses.client[order]).cumsum().searchsorted(_ATYPICAL)]]
    return [
        integrand("kl")(masses.private, masses.reference).sum(),
        integrand("tv")(masses.client, masses.private).sum(),
        np.exp(masses.private[log_ratios >= cut - 1e-6]).sum(),
    ]
