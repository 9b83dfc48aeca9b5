"""Bar heights read off the paper's figures, to about 2e-5.

Ghoukasian, Lee and Asoodeh, "Locally Optimal Private Sampling: Beyond the Global Minimax",
NeurIPS 2025. Keys are (notion, universe, mechanism, f), and there is one value for each budget.
"""

BUDGETS = (0.1, 0.5, 1.0, 2.0)

# The worst-case risk on 20 outcomes.
FINITE_20 = {
    ("pure", "global", "clip", "kl"): (2.90098, 2.52765, 2.07815, 1.27295),
    ("pure", "global", "clip", "tv"): (0.94503, 0.92015, 0.87484, 0.72),
    ("pure", "global", "clip", "half_hellinger"): (0.76554, 0.71743, 0.64622, 0.47085),
    ("pure", "local", "clip", "kl"): (1.67824, 1.37063, 1.01634, 0.45181),
    ("pure", "local", "clip", "tv"): (0.79063, 0.74517, 0.66803, 0.44915),
    ("pure", "local", "clip", "half_hellinger"): (0.38783, 0.33599, 0.26595, 0.12866),
    ("gaussian", "global", "mixture", "kl"): (2.80445, 2.13034, 1.47612, 0.65712),
    ("gaussian", "global", "mixture", "tv"): (0.93946, 0.8812, 0.77148, 0.48166),
    ("gaussian", "global", "mixture", "half_hellinger"): (0.75395, 0.65533, 0.52196, 0.28004),
    ("gaussian", "local", "mixture", "kl"): (1.62139, 1.1519, 0.71535, 0.21158),
    ("gaussian", "local", "mixture", "tv"): (0.7834, 0.70141, 0.571, 0.28805),
    ("gaussian", "local", "mixture", "half_hellinger"): (0.37883, 0.29414, 0.19681, 0.06088),
}

# The largest divergence among 100 Laplace mixtures on the line.
LAPLACE_1D = {
    ("pure", "global", "clip", "tv"): (0.37968, 0.33385, 0.27251, 0.10785),
    ("pure", "global", "clip", "half_hellinger"): (0.08328, 0.06304, 0.04166, 0.00735),
    ("pure", "local", "clip", "tv"): (0.36983, 0.28454, 0.17951, 0.0),
    ("pure", "local", "clip", "half_hellinger"): (0.07909, 0.0463, 0.01916, 0.0),
    ("gaussian", "global", "mixture", "kl"): (0.33765, 0.24819, 0.15933, 0.03792),
    ("gaussian", "global", "mixture", "tv"): (0.37889, 0.32945, 0.26621, 0.12733),
    ("gaussian", "global", "mixture", "half_hellinger"): (0.08321, 0.06225, 0.04054, 0.00975),
    ("gaussian", "local", "mixture", "kl"): (0.31759, 0.18074, 0.07665, 0.00018),
    ("gaussian", "local", "mixture", "tv"): (0.36878, 0.28307, 0.18377, 0.00817),
    ("gaussian", "local", "mixture", "half_hellinger"): (0.07864, 0.04595, 0.0197, 4e-05),
}
