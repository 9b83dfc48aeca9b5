"""Checks of the samplers, and the utility that privacy costs. None of it is for release.

Names load on first use, so that each brings in only the libraries that it needs.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from privsample_ppl.diagnostics.audits import Audit, audit, audit_releases
    from privsample_ppl.diagnostics.diagnosis import diagnose
    from privsample_ppl.diagnostics.grid import Grid, exact_grid
    from privsample_ppl.diagnostics.integrands import Divergence
    from privsample_ppl.diagnostics.plots import (
        plot_density,
        plot_draws,
        plot_panels,
        plot_risk,
        plot_tradeoff,
    )
    from privsample_ppl.diagnostics.report import Diagnosis

_HOMES = {
    "Audit": "audits",
    "Diagnosis": "report",
    "Divergence": "integrands",
    "Grid": "grid",
    "audit": "audits",
    "audit_releases": "audits",
    "diagnose": "diagnosis",
    "exact_grid": "grid",
    "plot_density": "plots",
    "plot_draws": "plots",
    "plot_panels": "plots",
    "plot_risk": "plots",
    "plot_tradeoff": "plots",
}

__all__ = [
    "Audit",
    "Diagnosis",
    "Divergence",
    "Grid",
    "audit",
    "audit_releases",
    "diagnose",
    "exact_grid",
    "plot_density",
    "plot_draws",
    "plot_panels",
    "plot_risk",
    "plot_tradeoff",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
