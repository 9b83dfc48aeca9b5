"""The ways in which a population may differ from its base, and how large each may be.

The log of the ratio of the two is a weighted sum of these terms. Its weights are called θ.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from privsample_ppl.population.effects import Effects
from privsample_ppl.population.log_linear import LogLinear

# For each kind of term, the variance of its weights before the answers say more: where the base
# resembles the population, and where it is flat.
_VARIANCES = {
    "level": (0.25, 2.0),  # of a category, or a number's blank
    "rung": (0.09, 0.5),  # one of a few ordered levels
    "spike": (0.09, 1.0),  # one value of a number
    "shift": (0.25, 0.5),  # a number's normal score
    "spread": (0.09, 0.25),  # half of its square
    "shape": (0.06, 0.25),  # a ramp along it
    "axis": (0.04, 0.04),  # a principal axis of the scores, in its own deviations
    "pair": (0.25, 0.25),  # a product of two levels or scores
    "head start": (0.25, 0.25),  # all that public rows say of single columns, or of pairs
}
_PARTNERS = 12  # In a wider table, each column is taken to depend on about so many others.
# From a flat base, products are fitted under this much less variance than the intervals allow for.
# Where the answers are weak, a mode would else string many of them into false chains.
NARROWING = 3.0
_BALANCE_RIDGE = 2.0  # rows. It keeps the regression off effects that hardly any row has.
# The share of the drag between columns that is undone. To undo all of it between close columns
# would put the weight on the few rows in which they differ.
_UNMIXED = 0.8
_MAX_AXES = 200
_AXIS_RIDGE = 0.01  # Thinner axes than this show little but the width of the bins.


def default_variances(kinds: NDArray, is_flat: bool) -> NDArray:
    """The variance of the weight of a term of each of these kinds, before any answer."""
    return np.array([_VARIANCES[kind][is_flat] for kind in kinds])


def flat_pair_variance(effects: Effects) -> float:
    """The same for a product of two levels, where the base has independent columns."""
    return _VARIANCES["pair"][True] * min(1, _PARTNERS / len(effects.margins))


@dataclass(frozen=True, eq=False)
class Terms:
    """In order: the effects, some sums of them, the head start's pairs if any, and the products.

    Attributes:
        centres, scatters: The mean and the variance of each effect. A product of centred factors
            leaves the two columns' own shares nearly as they are.
        sums: Each column holds the weights of the effects in one further term.
        pairs: For each product, the indices of its two factors among `effects.factors`.
        public_clients: How many clients the base or the head start was learned from, or 0.
        head_start: A model of the public rows, which is added to a flat base.
        balance: For each product (across), the effects that are taken off it. See `balanced`.
        unmixing: For each effect's term (across), the effects that it sums. See `balanced`.
        offset: Weights of the effects that belong to the base, and not to θ.
    """

    effects: Effects
    centres: NDArray
    scatters: NDArray
    sums: NDArray
    pairs: NDArray
    public_clients: int
    head_start: LogLinear | None = None
    balance: NDArray | None = None
    unmixing: NDArray | None = None
    offset: NDArray | float = 0.0

    @classmethod
    def around(
        cls,
        effects: Effects,
        states: NDArray,
        public_clients: int,
        head_start: LogLinear | None = None,
    ) -> "Terms":
        """Terms without products, centred on these rows."""
        values = effects(states).astype(float)
        centres, is_score = values.mean(axis=1), effects.kinds == "shift"
        sums = np.zeros((len(values), 0))
        if head_start is not None:
            sums = head_start.mains.copy()[:, None]
            sums[effects.factors, 0] += head_start.pairs @ centres[effects.factors]
        elif public_clients and 1 < is_score.sum() <= _MAX_AXES:
            variances, axes = np.linalg.eigh(np.cov(values[is_score]))
            sums = np.zeros((len(values), len(axes)))
            sums[is_score] = axes / np.sqrt(np.abs(variances) + _AXIS_RIDGE)
        pairs = np.zeros((0, 2), np.intp)
        return cls(effects, centres, values.var(axis=1), sums, pairs, public_clients, head_start)

    def __len__(self) -> int:
        return self.num_fixed + len(self.pairs)

    @property
    def num_fixed(self) -> int:
        """How many terms come before the products."""
        return sum(self.sums.shape) + (self.head_start is not None)

    def __call__(self, states: NDArray) -> NDArray:
        """The value of each term (across) in each row (down), in single precision."""
        effects = self.effects(states) - self.centres.astype(np.float32)[:, None]
        own = effects if self.unmixing is None else self.unmixing.T.astype(np.float32) @ effects
        fixed = [own, self.sums.T.astype(np.float32) @ effects]
        if self.head_start is not None:
            mains = self.head_start.mains - self.sums[:, 0]
            logs = replace(self.head_start, mains=mains)(states)
            fixed.append(logs[None] - logs.mean())
        values = np.empty((len(states), len(self)), np.float32)
        values[:, : self.num_fixed] = np.vstack(fixed, dtype=np.float32).T
        factors = np.ascontiguousarray(effects[self.effects.factors].T)
        for start in range(0, len(states), 512):  # Blocks of this size stay in the cache.
            block, (first, second) = factors[start : start + 512], self.pairs.T
            values[start : start + 512, self.num_fixed :] = block[:, first] * block[:, second]
        if self.balance is not None:
            values[:, self.num_fixed :] -= effects.T @ self.balance.astype(np.float32)
        return values

    def model(self, theta: NDArray) -> LogLinear:
        """The model whose log-weights are the head start's plus terms·θ."""
        count, factors = len(self.centres), self.effects.factors
        own = theta[:count] if self.unmixing is None else self.unmixing @ theta[:count]
        mains = own + self.sums @ theta[count : sum(self.sums.shape)]
        pairs = self.as_matrix(theta[self.num_fixed :])
        mains[factors] -= pairs @ self.centres[factors]
        if self.balance is not None:
            mains += self.offset - self.balance @ theta[self.num_fixed :]
        if (start := self.head_start) is not None:
            extra = theta[self.num_fixed - 1]
            mains += start.mains + extra * (start.mains - self.sums[:, 0])
            pairs += (1 + extra) * start.pairs
        return LogLinear(self.effects, mains, pairs)

    def as_matrix(self, numbers: NDArray) -> NDArray:
        """One number for each product, in a symmetric matrix over the factors."""
        matrix = np.zeros((len(self.effects.factors),) * 2)
        matrix[tuple(self.pairs.T)] = numbers
        return matrix + matrix.T

    def recentred(self, states: NDArray) -> "Terms":
        """The terms, centred on these rows."""
        values = self.effects(states).astype(float)
        return replace(self, centres=values.mean(axis=1), scatters=values.var(axis=1))

    def balanced(self, states: NDArray, theta: NDArray, model: LogLinear) -> "Terms":
        """Terms that change no other column's law than their own, near these rows of a model.

        A strong product would spread its columns out, and their effects would have to undo that,
        against their prior. So each product is taken less its regression on the effects.

        An effect would likewise drag along the columns that go with its own. That suits public
        rows, which are skewed in such ways. Without them, each effect is joined by those that undo
        the drag, so that its weight speaks of its column's law alone.

        The offset is then set so that `theta` still gives the model, less any dropped products.
        """
        plain = replace(self, balance=None, unmixing=None)
        values = plain(states)
        effects = values[:, : len(self.centres)]
        moments = (effects.T @ values).astype(float)
        gram = moments[:, : len(self.centres)] + _BALANCE_RIDGE * np.eye(len(self.centres))
        balance = np.linalg.solve(gram, moments[:, self.num_fixed :])
        within = gram * np.equal.outer(self.effects.owners, self.effects.owners)
        mixing = _UNMIXED * gram + (1 - _UNMIXED) * within
        unmixing = np.linalg.solve(mixing, within) if self.head_start is None else None
        terms = replace(self, balance=balance, unmixing=unmixing, offset=0.0)
        own, factors = terms.model(theta), self.effects.factors
        offset = model.mains - own.mains
        offset[factors] += (model.pairs - own.pairs) @ self.centres[factors]
        return replace(terms, offset=offset)

    def with_pairs(self, count: int, evidence: NDArray | float = 0.0) -> "Terms":
        """The terms with the `count` products that are likely to matter most.

        `evidence` holds, for each two factors, the square of the weight that their product seems
        to have.
        """
        sizes = self._pair_scatters * (self.pair_variances + evidence)
        pairs = np.argwhere(np.triu(self.pair_variances > 0))
        # Machines differ in the last digits, and must still agree when they tune a kernel.
        order = np.argsort(-np.log(sizes[tuple(pairs.T)] + 1e-30).round(2), kind="stable")
        return replace(self, pairs=pairs[order[:count]], balance=None, unmixing=None)

    @cached_property
    def _pair_scatters(self) -> NDArray:
        return np.outer(*[self.scatters[self.effects.factors]] * 2)

    @cached_property
    def _pair_shapes(self) -> NDArray:
        owners, scales = self.effects.owners[self.effects.factors], self.effects.pair_scales
        return np.outer(scales, scales) ** 2 * np.not_equal.outer(owners, owners)

    @cached_property
    def pair_variances(self) -> NDArray:
        """For each two factors, the default variance of their product's weight."""
        if not self.public_clients:
            return flat_pair_variance(self.effects) / NARROWING * self._pair_shapes
        # However many the pairs, together they change a row's weight by a factor of about e.
        variances = _VARIANCES["pair"][False] * self._pair_shapes
        return variances / max(1, (variances * self._pair_scatters).sum() / 2)

    @cached_property
    def kinds(self) -> NDArray:
        """The kind of each term."""
        further = "axis" if self.head_start is None else "head start"
        counts = [self.num_fixed - len(self.centres), len(self.pairs)]
        return np.r_[self.effects.kinds, np.repeat([further, "pair"], counts)]

    @cached_property
    def columns(self) -> NDArray:
        """The two columns of each term. Those of one column have it twice, and sums have −1."""
        owners = self.effects.owners
        further = np.full((self.num_fixed - len(owners), 2), -1)
        return np.r_[np.c_[owners, owners], further, owners[self.effects.factors][self.pairs]]

    @property
    def is_main(self) -> NDArray:
        """Whether each term is a plain level or score of one column."""
        return np.isin(self.kinds, ["level", "shift"])

    @cached_property
    def variances(self) -> NDArray:
        """The default variance of each term's weight."""
        kinds = self.kinds[: self.num_fixed]
        fixed = default_variances(kinds, is_flat=True)
        if self.public_clients:
            scatters = np.r_[self.scatters, np.ones(self.num_fixed - len(self.centres))]
            # A number's ramps overlap, so the public rows' noise in them is counted elsewhere.
            noise = (kinds != "shape") * self._left_unknown(fixed, scatters)
            fixed = default_variances(kinds, is_flat=False) + noise
        return np.r_[fixed, self.pair_variances[tuple(self.pairs.T)]]

    @cached_property
    def least_variances(self) -> NDArray:
        """The least that may be learned of each variance.

        The answers agree with a margin that was fitted to them, however wrong both are. That is no
        evidence that its effects are small.
        """
        least = np.zeros(len(self))
        if not self.public_clients:
            is_fitted = np.array([each.is_fitted for each in self.effects.margins])
            own = np.flatnonzero(is_fitted[self.effects.owners])
            least[own] = self.variances[own]
        return least

    @cached_property
    def flat_products(self) -> NDArray:
        """The variance of each product's weight where nothing is known. Other terms have 0."""
        shapes = self._pair_shapes[tuple(self.pairs.T)]
        return np.r_[np.zeros(self.num_fixed), flat_pair_variance(self.effects) * shapes]

    @cached_property
    def public_errors(self) -> NDArray:
        """The variance of each weight that comes from the errors of a model of the public rows.

        Such a model leaves out a dependence that could be chance. So its error in a pair can be as
        large as the threshold of significance, which is log n times the sampling variance.
        """
        errors = np.zeros(len(self))
        if self.public_clients:
            first, second = self.pairs.T
            flat = self.flat_products[self.num_fixed :]
            scatters = self._pair_scatters[first, second] / max(1, np.log(self.public_clients) / 2)
            errors[self.num_fixed :] = self._left_unknown(flat, scatters)
        return errors

    def _left_unknown(self, variances: NDArray, scatters: NDArray) -> NDArray:
        """What the public rows leave of weights' variances, even if they are a fair sample."""
        return variances / (1 + variances * self.public_clients * scatters)
