"""From a table of rows to private samples, for people who have data and no model."""

from privsample_ppl.tables.evaluation import evaluate
from privsample_ppl.tables.mechanism import TableMechanism, TableRelease, fit, load

__all__ = ["TableMechanism", "TableRelease", "evaluate", "fit", "load"]
