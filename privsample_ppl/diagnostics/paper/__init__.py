"""The experiments of Ghoukasian, Lee and Asoodeh (NeurIPS 2025), and the same in any dimension."""

from privsample_ppl.diagnostics.paper.charts import plot_comparison
from privsample_ppl.diagnostics.paper.experiments import finite_space, four_modes, laplace_mixtures

__all__ = ["finite_space", "four_modes", "laplace_mixtures", "plot_comparison"]
