"""NumPyro models as clients and references, and frequencies from releases (docs/posteriors.md)."""

from privsample_ppl.bayes.frequencies import estimate_frequencies
from privsample_ppl.bayes.hierarchies.hierarchy import Hierarchy
from privsample_ppl.bayes.model import Model

__all__ = ["Hierarchy", "Model", "estimate_frequencies"]
