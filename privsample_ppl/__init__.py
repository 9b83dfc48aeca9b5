"""Locally private sampling from NumPyro distributions, in any dimension.

Names load on first use, so that the command can answer `--help` without importing JAX.
"""

import importlib
import sys
import time
from typing import TYPE_CHECKING, Any

__version__ = "0.2.0"
__imported_at__ = time.time()  # Source files that are newer may not be the code that runs.

if TYPE_CHECKING:
    from privsample_ppl.clients.adapters.numpy_function import NumPyDensity
    from privsample_ppl.clients.in_jax.flat_top_gaussian import FlatTopGaussian
    from privsample_ppl.clients.points.samples import Samples
    from privsample_ppl.device.joining import join
    from privsample_ppl.diagnostics.chains.diagnosis import diagnose
    from privsample_ppl.diagnostics.exact.divergences import divergence
    from privsample_ppl.distributions.private import ClippedDistribution, MixtureDistribution
    from privsample_ppl.errors import ClientWarning, UtilityWarning
    from privsample_ppl.mcmc.numpyro_kernels import RefreshNUTS, RefreshSlice
    from privsample_ppl.mechanisms import Release
    from privsample_ppl.mechanisms.density import ClipMechanism, MixtureMechanism
    from privsample_ppl.mechanisms.energy import EnergyMechanism
    from privsample_ppl.mechanisms.population import PopulationMechanism
    from privsample_ppl.privacy.band import Band
    from privsample_ppl.privacy.guarantee import Guarantee
    from privsample_ppl.privacy.ledger import Ledger
    from privsample_ppl.privacy.notions import (
        ApproxLDP,
        FunctionalLDP,
        GaussianLDP,
        PureLDP,
        ShuffledDP,
    )
    from privsample_ppl.studies.rounds import Round
    from privsample_ppl.studies.study import Study
    from privsample_ppl.universes import Neighborhood, Universe

_HOMES = {
    "ApproxLDP": "privacy.notions",
    "Band": "privacy.band",
    "ClientWarning": "errors",
    "ClipMechanism": "mechanisms.density",
    "ClippedDistribution": "distributions.private",
    "EnergyMechanism": "mechanisms.energy",
    "FlatTopGaussian": "clients.in_jax.flat_top_gaussian",
    "FunctionalLDP": "privacy.notions",
    "GaussianLDP": "privacy.notions",
    "Guarantee": "privacy.guarantee",
    "Ledger": "privacy.ledger",
    "MixtureDistribution": "distributions.private",
    "MixtureMechanism": "mechanisms.density",
    "Neighborhood": "universes",
    "NumPyDensity": "clients.adapters.numpy_function",
    "PopulationMechanism": "mechanisms.population",
    "PureLDP": "privacy.notions",
    "RefreshNUTS": "mcmc.numpyro_kernels",
    "RefreshSlice": "mcmc.numpyro_kernels",
    "Release": "mechanisms",
    "Round": "studies.rounds",
    "Samples": "clients.points.samples",
    "ShuffledDP": "privacy.notions",
    "Study": "studies.study",
    "Universe": "universes",
    "UtilityWarning": "errors",
    "diagnose": "diagnostics.chains.diagnosis",
    "divergence": "diagnostics.exact.divergences",
    "join": "device.joining",
}
_SUBPACKAGES = ("bayes", "diagnostics", "tables")

__all__ = [
    "ApproxLDP",
    "Band",
    "ClientWarning",
    "ClipMechanism",
    "ClippedDistribution",
    "EnergyMechanism",
    "FlatTopGaussian",
    "FunctionalLDP",
    "GaussianLDP",
    "Guarantee",
    "Ledger",
    "MixtureDistribution",
    "MixtureMechanism",
    "Neighborhood",
    "NumPyDensity",
    "PopulationMechanism",
    "PureLDP",
    "RefreshNUTS",
    "RefreshSlice",
    "Release",
    "Round",
    "Samples",
    "ShuffledDP",
    "Study",
    "Universe",
    "UtilityWarning",
    "diagnose",
    "divergence",
    "join",
]


def __getattr__(name: str) -> Any:
    # ArviZ 1.x leaves lazy stand-ins for these. Importing a submodule through one runs the package
    # twice, after which `numpyro.factor` fails. Reading an attribute loads it properly.
    for library in ("jax", "numpyro"):
        getattr(sys.modules.get(library), "__version__", None)
    if name in _SUBPACKAGES:
        return importlib.import_module(f"{__name__}.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    globals()[name] = value
    return value


def __dir__() -> list[str]:
    return sorted([*__all__, *_SUBPACKAGES])
