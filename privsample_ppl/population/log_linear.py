"""A log-linear model of states with terms for columns and for pairs, and its Gibbs sampler."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from privsample_ppl.population.effects import Effects

_BLOCK = 2**14  # rows at once


@dataclass(frozen=True, eq=False)
class LogLinear:
    """The log of a row's weight, relative to the base: mains·effects + factorsᵀ·pairs·factors/2.

    Attributes:
        mains: The weight of each effect.
        pairs: The weight of each product of two factors. It is symmetric, and 0 within a column.
    """

    effects: Effects
    mains: NDArray
    pairs: NDArray

    def __call__(self, states: NDArray) -> NDArray:
        """The log-weight of each row, up to a constant."""
        logs = np.zeros(len(states))
        for column, own in enumerate(states.T):
            logs += self._main_table(column)[own]
        for start in range(0, len(states) if self.pairs.any() else 0, _BLOCK):
            factors = self.effects.factor_values(states[start : start + _BLOCK])
            fields = self.pairs.astype(np.float32) @ factors
            logs[start : start + _BLOCK] += np.einsum("ij,ij->j", factors, fields) / 2
        return logs

    def conditional_logs(self, column: int, factors: NDArray) -> NDArray:
        """The log-odds of a column's states (down), given the others' factors in each row."""
        effects = self.effects
        fields = self.pairs[effects.owners[effects.factors] == column].astype(np.float32) @ factors
        alone = np.log(np.maximum(effects.margins[column].masses, 1e-30)) + self._main_table(column)
        return effects.factor_tables[column] @ fields + alone.astype(np.float32)[:, None]

    def swept(self, states: NDArray, num_sweeps: int, random: np.random.Generator) -> NDArray:
        """The rows after some Gibbs sweeps, where the base has independent columns."""
        effects, states = self.effects, states.copy(order="F")
        factors, owners = effects.factor_values(states), effects.owners[effects.factors]
        for _ in range(num_sweeps if self.pairs.any() else 1):
            for column, table in enumerate(effects.factor_tables):
                logs = self.conditional_logs(column, factors)
                ends = np.exp(logs - logs.max(axis=0))
                for state in range(1, len(ends)):  # Several times as fast as `cumsum` down an axis.
                    ends[state] += ends[state - 1]
                points = random.random(len(states), np.float32) * ends[-1]
                states[:, column] = (ends[:-1] <= points).sum(axis=0)
                factors[owners == column] = table.T.take(states[:, column], axis=1)
        return states

    def _main_table(self, column: int) -> NDArray:
        return self.effects.tables[column] @ self.mains[self.effects.owners == column]
