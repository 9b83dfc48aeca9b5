"""NumPyro's and PyMC's models as clients and references, and frequencies from releases."""

import numpyro  # noqa: F401 - before its submodules, in case ArviZ has left a lazy stand-in for it

from privsample_ppl.bayes.frequencies import estimate_frequencies
from privsample_ppl.bayes.hierarchies.hierarchy import Hierarchy
from privsample_ppl.bayes.model import Model
from privsample_ppl.bayes.pymc_bridge import from_pymc

__all__ = ["Hierarchy", "Model", "estimate_frequencies", "from_pymc"]
