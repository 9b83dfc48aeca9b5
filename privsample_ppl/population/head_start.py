"""A log-linear model of public rows, from which the fit of a flat base sets out."""

import numpy as np
from numpy.typing import NDArray
from scipy import optimize
from scipy.special import log_softmax

from privsample_ppl.population.effects import Effects
from privsample_ppl.population.log_linear import LogLinear
from privsample_ppl.population.terms import default_variances, flat_pair_variance

_MAX_ROWS = 4000
_MAX_STEPS = 80


def fit_head_start(effects: Effects, states: NDArray) -> LogLinear:
    """The model with the largest pseudo-likelihood (Besag, 1975), under Student's t priors."""
    states = states[:: -(-len(states) // _MAX_ROWS)]
    factors, owners = effects.factor_values(states), effects.owners[effects.factors]
    centres, count = factors.mean(axis=1), len(effects.owners)
    centred = factors - centres[:, None]
    first, second = np.nonzero(np.less.outer(owners, owners))
    scales = (effects.pair_scales[first] * effects.pair_scales[second]) ** 2
    variances = np.r_[default_variances(effects.kinds, True), flat_pair_variance(effects) * scales]
    # A pair's weight enters the conditional laws of two columns, and so its prior counts twice.
    repeats = np.repeat([1, 2], [count, len(first)])
    scatters = factors.var(axis=1)
    scatters = np.r_[effects(states).var(axis=1), scatters[first] * scatters[second]]
    units = (repeats * (1 / variances + len(states) * scatters)) ** -0.5

    def model_at(theta: NDArray) -> LogLinear:
        mains, pairs = theta[:count].copy(), np.zeros((len(owners),) * 2)
        pairs[first, second] = pairs[second, first] = theta[count:]
        mains[effects.factors] -= pairs @ centres
        return LogLinear(effects, mains, pairs)

    def loss(scaled: NDArray) -> tuple[float, NDArray]:
        theta, rows = units * scaled, np.arange(len(states))
        model, value, mains, products = model_at(theta), 0.0, [], []
        for column, own in enumerate(states.T):
            logs = log_softmax(model.conditional_logs(column, factors), axis=0)
            value -= logs[own, rows].sum(dtype=float)
            errors = np.exp(logs)
            errors[own, rows] -= 1
            mains.append(errors.sum(axis=1) @ effects.tables[column])
            products.append(effects.factor_tables[column].T @ errors @ centred.T)
        both = np.vstack(products)
        slope = np.r_[np.concatenate(mains), both[first, second] + both[second, first]]
        value += 2 * repeats @ np.log1p(theta**2 / variances)  # three degrees of freedom
        return value, units * (slope + 4 * repeats * theta / (variances + theta**2))

    options = {"maxiter": _MAX_STEPS}
    found = optimize.minimize(loss, 0 * units, jac=True, method="L-BFGS-B", options=options)
    return model_at(units * found.x)
