"""From a table of rows to private samples, for people who have data and no model.

Names load on first use, so that reading a table brings in no JAX.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from privsample_ppl.tables.evaluation.scores import evaluate
    from privsample_ppl.tables.mechanism import TableMechanism, fit, load
    from privsample_ppl.tables.release import TableRelease
    from privsample_ppl.tables.schema import Schema

_HOMES = {
    "Schema": "schema",
    "TableMechanism": "mechanism",
    "TableRelease": "release",
    "evaluate": "evaluation.scores",
    "fit": "mechanism",
    "load": "mechanism",
}

__all__ = ["Schema", "TableMechanism", "TableRelease", "evaluate", "fit", "load"]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
