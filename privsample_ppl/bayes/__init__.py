"""NumPyro models as clients and references, and estimates from many releases (docs/bayes.md)."""

from privsample_ppl.bayes.frequencies import estimate_frequencies
from privsample_ppl.bayes.model import Model

__all__ = ["Model", "estimate_frequencies"]
