"""A table's mechanism: a reader and a writer around an ordinary `Mechanism`."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from numpy.typing import NDArray

from privsample_ppl import files
from privsample_ppl.errors import real_number, whole_number
from privsample_ppl.mechanisms.base import check_method, check_shuffled_method
from privsample_ppl.mechanisms.population import check_cap
from privsample_ppl.mechanisms.release import Release
from privsample_ppl.privacy.guarantee import Guarantee
from privsample_ppl.privacy.ledger import Ledger, pending_charge
from privsample_ppl.privacy.notions import Notion
from privsample_ppl.privacy.randomness import Randomness
from privsample_ppl.tables import mechanism_file
from privsample_ppl.tables.model.fitted import Budget, Fitted, ReleaseOptions
from privsample_ppl.tables.model.rows.description import columns_in_words
from privsample_ppl.tables.model.rows.population import FittedPopulation, known_cells
from privsample_ppl.tables.oddities import warn_of_oddities
from privsample_ppl.tables.reading import ClientCells, Name, Options, read_private
from privsample_ppl.tables.reading.limits import MAX_RELEASES, check_limit
from privsample_ppl.tables.reading.messages import listed
from privsample_ppl.tables.reading.options import several
from privsample_ppl.tables.receiving import receive
from privsample_ppl.tables.release import TableRelease, table_release
from privsample_ppl.universes import MAX_RATIO

if TYPE_CHECKING:
    from privsample_ppl.population.estimate import Estimate
    from privsample_ppl.population.likelihood import Likelihood
    from privsample_ppl.tables.schema import Schema


class TableMechanism:
    """Turns each client's rows into private rows. It holds public facts only.

    Get one from `fit` or `load`.

    Attributes:
        has_single_rows: Whether `fit` saw that every public client has one row.
    """

    def __init__(self, fitted: Fitted, has_single_rows: bool = False) -> None:
        self._fitted, self.has_single_rows = fitted, has_single_rows
        self._mechanism = fitted.mechanism

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of the features."""
        return tuple(field.name for field in self._fitted.codebook.fields)

    @property
    def kind(self) -> str:
        """The option `mechanism` of `fit`: "energy", "population", "clip" or "mixture"."""
        return self._fitted.budget.kind

    @property
    def privacy(self) -> Notion:
        """The budget that was asked for."""
        return self._mechanism.privacy

    @property
    def guarantee(self) -> Guarantee:
        """What one call of `release` really spends for each client, over all of its samples."""
        return self._mechanism.guarantee

    @property
    def gamma(self) -> float:
        """γ, as given or as chosen from public facts."""
        return self._mechanism.universe.c2

    def describe(self) -> str:
        """Each column's kind with its levels or range, and the rules that released rows obey."""
        lines = [*columns_in_words(self._fitted.codebook), *self._fitted.rules_in_words()]
        return "\n".join(lines)

    def to_json(self) -> str:
        """The text of the mechanism file, which `load` reads."""
        return mechanism_file.to_json(self._fitted)

    def save(self, path: files.PathLike) -> None:
        """Write the mechanism file in one step, or leave what was there."""
        files.check_output(path)
        files.write_atomically(path, self.to_json().encode())

    def release(
        self,
        rows: Any,
        *,
        client_column: Name | Sequence[Name] | None = None,
        method: str = "pool",
        insecure_seed: int | None = None,
        encoding: str | None = None,
        decimal: str | None = None,
        progress: bool | None = None,
        row_per_client: bool = False,
        sheet: str | None = None,
        date_order: str | None = None,
        keep_text: Sequence[str] = (),
        header_row: int | Sequence[int] | None = None,
        shuffle: bool = False,
        ledger: Ledger | None = None,
    ) -> TableRelease:
        """Draw rows that may be shared. Every call spends the budget again.

        Args:
            rows: The private rows: a DataFrame, an array or the path of a file.
            client_column: The column or columns of public ids. Without, all rows are one client's.
            method: "pool", whose guarantee is the strongest. "nuts" and "slice" take numbers
                alone, and follow the clip's law in place of the energy mechanism's. A `ShuffledDP`
                budget takes them only with `shuffle`, and with all of its clients in this call.
            insecure_seed: Makes the release repeatable, and so not private. For tests only.
            encoding: The code page of a file that is not Unicode.
            decimal: The decimal mark, "." or ",", where numbers leave it in doubt.
            progress: Say what is happening, on standard error, if it takes long.
            row_per_client: In place of a client column: every row is a client of its own.
            sheet: The sheet of a workbook that has several tables.
            date_order: "dmy" or "mdy", for dates such as 01/02/2024.
            keep_text: Ids and labels, such as "NA", that look like gaps or summaries but are real.
            header_row: The header's row in a file, counted from 1, or its first and last rows.
            shuffle: Leave the ids out, and put the rows in secret random order.
            ledger: Charges each client's account before anything is drawn, or refuses them all.
                The accounts are the ids. A table without a client column uses the default one.
        """
        check_method(method)
        if insecure_seed is not None:
            insecure_seed = whole_number("insecure_seed", insecure_seed, 0)
        options = Options(
            client_column=client_column,
            encoding=encoding,
            decimal=decimal,
            progress=progress,
            row_per_client=row_per_client,
            sheet=sheet,
            date_order=date_order,
            keep_text=keep_text,
            header_row=header_row,
        )
        # The clients and their ids are settled before anything of the mechanism is consulted.
        table = read_private(rows, options)
        purpose = f"{self.kind} mechanism on {listed(self.columns)}"
        charge = pending_charge(
            ledger, table.ids, table.num_clients, self.guarantee.epsilon, purpose
        )
        release = self._draw(
            table, ReleaseOptions(method, insecure_seed, progress, shuffle), charge
        )
        cells = release.value.swapaxes(0, 1).reshape(-1, len(self._fitted.features))
        if shuffle:
            order = Randomness(insecure_seed).apart().order(len(cells))
            return self._written(release, cells[order], ids={})
        return self._written(release, cells, table.id_cells(self.guarantee.num_samples))

    def estimate(
        self,
        releases: Any,
        *,
        client_column: Name | Sequence[Name] | None = None,
        progress: bool | None = None,
    ) -> "Estimate":
        """The population of the clients that made these releases, with intervals.

        Args:
            releases: A `TableRelease`, a DataFrame, the path of a file, or a list of those. A row
                that is malformed or impossible is counted and left out. Releases that are known to
                come from another mechanism are refused.
            client_column: The column or columns of ids, if there are any. A client's rows past its
                first `num_samples` are left out.
            progress: Say what is happening, on standard error, if it takes long.
        """
        fitted = self._for_population()
        received = receive(
            releases, fitted, Options(client_column=client_column, progress=progress)
        )
        return fitted.mechanism.estimate(received, progress=progress)

    def likelihood(
        self,
        releases: Any,
        rows: Any = None,
        *,
        client_column: Name | Sequence[Name] | None = None,
    ) -> "Likelihood":
        """The exact likelihood of these releases, in JAX, for weights on `rows`.

        Args:
            releases: As for `estimate`, and so is `client_column`.
            rows: A table of rows that the population may hold. By default, 2,048 possible rows.
        """
        fitted = self._for_population()
        received = receive(releases, fitted, Options(client_column=client_column))
        if rows is not None:
            rows = known_cells(fitted.pick(read_private(rows, Options())))
        return fitted.mechanism.likelihood(received, rows)

    def shuffle(
        self, releases: Any, *, client_column: Name | Sequence[Name] | None = None
    ) -> TableRelease:
        """Many devices' releases, checked as by `estimate`, without ids and in secret order.

        It adds no noise: the result has this mechanism's guarantee only if the rows had it.
        """
        fitted, guarantee = self._for_population(), self.guarantee
        received = receive(releases, fitted, Options(client_column=client_column))
        received.warn()
        order = Randomness().order(len(received.indices))
        cells = fitted.kernel.candidates[received.indices[order]]
        insecure = any(isinstance(each, Release) and each.insecure for each in several(releases))
        fingerprint = fitted.mechanism.fingerprint
        facts = Release(cells, guarantee, "pool", guarantee.band, insecure, fingerprint=fingerprint)
        return self._written(facts, cells, ids={})

    def _draw(
        self, table: ClientCells, options: ReleaseOptions, charge: Callable[[], None]
    ) -> Release:
        """Read the features' cells, and release them through the ordinary mechanism."""
        fitted = self._fitted if options.method == "pool" else self._fitted.for_mcmc(options.method)
        private = fitted.pick(table)
        count = len(private.counts)
        if not count:
            raise ValueError("Expected at least one client; got a header without rows.")
        num_rows = count * self.guarantee.num_samples
        check_limit("The output", num_rows, MAX_RELEASES, "rows", "Split the clients.")
        check_shuffled_method(self.privacy, options.method, count if options.shuffle else 0)
        warn_of_oddities(private, fitted)
        charge()  # after every refusal, so that a mistake costs nothing
        return fitted.release(private, options)

    def _written(
        self, facts: Release, cells: NDArray, ids: Mapping[str, list[Any]]
    ) -> TableRelease:
        return table_release(facts, ids, self._fitted.codebook, cells)

    def _for_population(self) -> FittedPopulation:
        if not isinstance(self._fitted, FittedPopulation):
            raise ValueError(
                f"The releases of the {self.kind} mechanism have no known likelihood, so their "
                "pull toward the public rows cannot be undone. Collect them with a mechanism from "
                '`privsample fit --for population` (mechanism="population" in Python).'
            )
        return self._fitted

    def __repr__(self) -> str:
        return (
            f"TableMechanism({self.privacy!r}, num_samples={self.guarantee.num_samples}, "
            f"gamma={self.gamma:g}, columns=[{listed(self.columns)}])"
        )


def fit(
    public: Any,
    privacy: Notion,
    *,
    client_column: Name | Sequence[Name] | None = None,
    columns: Sequence[Name] | None = None,
    num_samples: int = 1,
    mechanism: str = "energy",
    gamma: float | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    progress: bool | None = None,
    row_per_client: bool = False,
    sheet: str | None = None,
    date_order: str | None = None,
    keep_text: Sequence[str] = (),
    header_row: int | Sequence[int] | None = None,
    all_columns: bool = False,
    kinds: Mapping[Name, str] | None = None,
    levels: Mapping[Name, Sequence[Any]] | None = None,
    ranges: Mapping[Name, Sequence[Any]] | None = None,
    schema: "Schema | files.PathLike | None" = None,
) -> TableMechanism:
    """Make a mechanism from public rows. They get no protection.

    Args:
        public: A DataFrame, an array or the path of a file. An array's columns are called 0, 1, …,
            and `client_column` is then such a number.
        privacy: Each client's total budget for one release.
        client_column: The column that tells public clients apart. They stand in for private ones.
        columns: The features. By default, every numeric column but the client and row numbers.
        num_samples: Rows to release for each client. They share the budget.
        mechanism: "energy" keeps a release close to its client, and "population" lets `estimate`
            correct many. "clip" and "mixture" take complete rows of numbers alone.
        gamma: γ. By default it is chosen from public facts. It never weakens the guarantee.
        encoding: The code page of a file that is not Unicode.
        decimal: The decimal mark, "." or ",", where numbers leave it in doubt.
        progress: Say what is happening, on standard error, if it takes long.
        row_per_client: In place of a client column: every row is a client of its own.
        sheet: The sheet of a workbook that has several tables.
        date_order: "dmy" or "mdy", for dates such as 01/02/2024.
        keep_text: Ids and labels, such as "NA", that look like gaps or summaries but are real.
        header_row: The header's row in a file, counted from 1, or its first and last rows.
        all_columns: Take texts, booleans and dates too, but no identifiers or free text.
        kinds: Overrides the kind of each column that it names, and makes it a feature: "number",
            "count", "amount", "boolean", "category", "ordered", "date" or "timestamp".
        levels: Likewise, all levels of a category. For ordered ones, from least to greatest.
        ranges: Likewise, the least and greatest value of a number or a date.
        schema: A `Schema` or its path, in place of guesses. Its fields are the features, unless
            `columns` picks some. `kinds`, `levels` and `ranges` edit it.
    """
    from privsample_ppl.tables.fitting import read_for_fit  # A device has no use for its imports.
    from privsample_ppl.tables.schema.edits import checked_edits
    from privsample_ppl.tables.schema.public import Wishes

    budget = Budget(privacy, num_samples, mechanism)
    if gamma is not None:
        gamma = real_number("gamma", gamma, 1, MAX_RATIO)
    options = Options(
        client_column=client_column,
        encoding=encoding,
        decimal=decimal,
        progress=progress,
        row_per_client=row_per_client,
        sheet=sheet,
        date_order=date_order,
        keep_text=keep_text,
        header_row=header_row,
    )
    wishes = Wishes(schema, columns, all_columns, checked_edits(kinds, levels, ranges))
    known = read_for_fit(public, options, mechanism, wishes)
    return TableMechanism(known.fit(budget, gamma, progress), bool(known.table.counts.max() == 1))


def load(path: files.PathLike, *, max_epsilon: float | None = None) -> TableMechanism:
    """Read and check a mechanism file, and compute its band anew from the budget that it states.

    Args:
        path: A local file that `TableMechanism.save` or `privsample fit` wrote.
        max_epsilon: Refuse a file whose releases would have a larger pure ε in all.
    """
    fitted = mechanism_file.read(path)
    check_cap(fitted.mechanism, max_epsilon, path)
    return TableMechanism(fitted)
