"""The reference and the clients, as Student-t laws of the scores. Everything is a closed form."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated

import numpy as np
from msgspec import Meta, structs
from numpy.typing import NDArray

from privsample_ppl.errors import whole_number
from privsample_ppl.privacy.band import Band
from privsample_ppl.records import Numbers, Record
from privsample_ppl.tables.model.columns.features import (
    MIN_PUBLIC_ROWS,
    check_magnitude,
    check_names,
)
from privsample_ppl.tables.model.student_t.scores import (
    ScoredColumn,
    fit_columns,
    from_scores,
    to_scores,
)
from privsample_ppl.tables.reading.limits import MAX_FEATURES
from privsample_ppl.tables.reading.messages import listed
from privsample_ppl.tables.values import ClientRows

if TYPE_CHECKING:
    from numpyro.distributions import MultivariateStudentT

MIN_VARIANCE, MAX_VARIANCE = 1e-6, 1e3
_DF = 8.0
_CLIENT_DF = 12.0
_PRIOR_ROWS = 20  # for each score, where the public rows show how one client's rows vary


class StudentT(Record):
    """All that the public rows contribute to a release.

    Attributes:
        df: The degrees of freedom of the reference, whose mean is 0.
        client_df: Those of a client.
        covariance: Of the reference.
        between: The covariance of the clients' means.
        within: The covariance of a typical client's rows.
        prior_rows: How many of a client's own rows weigh as much as `within`.
    """

    columns: Annotated[tuple[ScoredColumn, ...], Meta(max_length=MAX_FEATURES)]
    df: Annotated[float, Meta(ge=3, lt=1000)]
    client_df: Annotated[float, Meta(ge=3, lt=1000)]
    prior_rows: Annotated[float, Meta(ge=1, lt=1e6)]
    covariance: Numbers
    between: Numbers
    within: Numbers

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the columns."""
        return tuple(column.name for column in self.columns)

    def check(self) -> None:
        """Refuse numbers from a file under which a client's law might not be finite."""
        check_names(self.names)
        for index, column in enumerate(self.columns):
            try:
                column.check(index)
            except ValueError as error:
                raise ValueError(f"at model.columns[{index}]: {error}") from None
        num_varying = sum(column.varies for column in self.columns)
        dim = whole_number("the number of columns that vary", num_varying, 1)
        for name in ("covariance", "between", "within"):
            self.check_array(name, (dim, dim), MAX_VARIANCE)
            matrix = getattr(self, name)
            least, most = np.linalg.eigvalsh(matrix)[[0, -1]]
            if (matrix != matrix.T).any() or least < MIN_VARIANCE or most > MAX_VARIANCE:
                raise ValueError(
                    f"Expected {name} to be symmetric, with eigenvalues from {MIN_VARIANCE:g} to "
                    f"{MAX_VARIANCE:g}."
                )

    def reference(self) -> "MultivariateStudentT":
        """The public distribution of scores."""
        return _student(*self._parameters(np.empty((0, 0))))

    def clients(self, groups: Sequence[NDArray]) -> "MultivariateStudentT":
        """A batch with one element for each group of finite rows, fitted on that group alone."""
        scores = to_scores(self.columns, np.concatenate(groups))
        ends = np.cumsum([len(group) for group in groups])[:-1]
        fits = [self._parameters(own) for own in np.split(scores, ends)]
        return _student(*map(np.array, zip(*fits, strict=True)))

    def rows(self, scores: NDArray) -> NDArray:
        """Rows in the original units."""
        return from_scores(self.columns, scores)

    def _parameters(self, scores: NDArray) -> tuple[float, NDArray, NDArray]:
        """The degrees of freedom, mean and covariance of the next row after these."""
        count, dim = len(scores), len(self.covariance)
        if not count:
            return self.df, np.zeros(dim), self.covariance
        mean = scores.mean(axis=0)
        scatter = (scores - mean).T @ (scores - mean)
        own = (scatter + self.prior_rows * self.within) / (count - 1 + self.prior_rows)
        # The posterior of the client's mean, in a Gaussian model with random effects.
        gain = np.linalg.solve(self.between + self.within / count, self.between).T
        covariance = own + gain @ self.within / count
        # The ridge exceeds any rounding error, so no rows can make the factorisation fail.
        return self.client_df, gain @ mean, covariance + 1e-6 * np.trace(own) * np.eye(dim)


def _student(df: NDArray | float, mean: NDArray, covariance: NDArray) -> "MultivariateStudentT":
    # Most releases only carry this model along, and so need no JAX.
    import jax.numpy as jnp
    from numpyro.distributions import MultivariateStudentT

    scale = np.linalg.cholesky(covariance * np.expand_dims((df - 2) / df, (-2, -1)))
    return MultivariateStudentT(*map(jnp.asarray, (df, mean, scale)), validate_args=False)


def widened_model(public: ClientRows, band: Band) -> StudentT:
    """The model, with a wider reference the fewer public clients there are for each score.

    New clients lie further out than a few known ones. But a share `lower` of all releases are
    plain draws from the reference, so a narrow band gains nothing from the extra width.
    """
    model = fit_model(public)
    dim, clients = len(model.covariance), np.count_nonzero(public.counts)
    sources = clients if clients > 1 else len(public.values)
    width = 1 + (1 - band.lower) * dim / (sources + dim)
    return structs.replace(model, covariance=width * model.covariance)


def fit_model(public: ClientRows) -> StudentT:
    """The model of the public rows."""
    _check(public)
    columns = fit_columns(public)
    if not any(column.varies for column in columns):
        raise ValueError(
            f"Expected a column that varies in the public rows; got only {listed(public.columns)}, "
            "each constant or nearly so. Add rows, or choose other columns."
        )
    scores = to_scores(columns, public.values)
    count, dim = scores.shape
    centred = scores - scores.mean(axis=0)
    seen = centred.T @ centred / count
    # Tied cells share one score, and so lack some of the variance 1 that gives the right ranks.
    scale = np.sqrt(np.maximum(np.diag(seen), 1.0))
    total = seen / np.outer(scale, scale)
    np.fill_diagonal(total, 1.0)
    total = _blend(total, count, np.eye(dim), 1 + dim**2 / count)

    groups = [own for own in np.split(scores, np.cumsum(public.counts)[:-1]) if len(own)]
    repeats = count - len(groups)
    if len(groups) < 2 or repeats < dim:
        # Nothing shows how far clients differ. Guess half, and let their own rows overrule it.
        return StudentT(columns, _DF, _CLIENT_DF, dim + 1.0, total, *[_floored(total / 2)] * 2)

    deviations = np.concatenate([own - own.mean(axis=0) for own in groups])
    ties = np.diag(1 - np.diag(seen) / scale**2)
    within = _blend(deviations.T @ deviations / repeats + ties / 4, repeats, total / 2, dim)
    # A few clients span only a few directions. Others may differ in any, by up to the total.
    between = _blend(_floored(seen - within), len(groups) - 1, total, dim)
    prior_rows = float(_PRIOR_ROWS * dim)
    return StudentT(columns, _DF, _CLIENT_DF, prior_rows, total, between, within)


def _check(public: ClientRows) -> None:
    if len(public.values) < MIN_PUBLIC_ROWS:
        raise ValueError(
            f"Expected at least {MIN_PUBLIC_ROWS} complete public rows; got {len(public.values)}. "
            "Add rows, or leave out the columns with many missing cells."
        )
    for name, cells in zip(public.columns, public.values.T, strict=True):
        check_magnitude(name, np.abs(cells).max())


def _blend(estimate: NDArray, weight: float, prior: NDArray, prior_weight: float) -> NDArray:
    return _floored((weight * estimate + prior_weight * prior) / (weight + prior_weight))


def _floored(matrix: NDArray) -> NDArray:
    """The nearest symmetric matrix that has some variance in every direction."""
    variances, directions = np.linalg.eigh(matrix)
    result = (directions * np.maximum(variances, 10 * MIN_VARIANCE)) @ directions.T
    return (result + result.T) / 2
