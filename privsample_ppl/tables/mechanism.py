"""From public rows to a mechanism, and from private rows to a release."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from numpy.typing import NDArray

from privsample_ppl import files
from privsample_ppl.clients.adapters.points import RowBatch
from privsample_ppl.errors import real_number, warn_of_client, whole_number
from privsample_ppl.mechanisms.base import Mechanism
from privsample_ppl.mechanisms.population import PopulationMechanism
from privsample_ppl.mechanisms.release import Release
from privsample_ppl.population.received import Received
from privsample_ppl.privacy.guarantee import Guarantee, rounded_up
from privsample_ppl.privacy.notions import Notion, ShuffledDP
from privsample_ppl.privacy.randomness import Randomness
from privsample_ppl.progress import status
from privsample_ppl.tables import mechanism_file
from privsample_ppl.tables.mechanism_file import Fitted
from privsample_ppl.tables.model.budget import Budget
from privsample_ppl.tables.model.description import columns_in_words, rules_in_words
from privsample_ppl.tables.model.kinds import Feature, pick_features
from privsample_ppl.tables.model.overrides import overrides
from privsample_ppl.tables.model.row_model import RowModel
from privsample_ppl.tables.model.student_t import Model
from privsample_ppl.tables.reading import Name, Options, read_private
from privsample_ppl.tables.reading.limits import MAX_RELEASES, check_limit, local_file
from privsample_ppl.tables.reading.messages import listed
from privsample_ppl.tables.reading.options import several
from privsample_ppl.tables.receiving import receive
from privsample_ppl.tables.release import TableRelease, table_release
from privsample_ppl.tables.values import UNKNOWN, ClientRows, pick_numbers
from privsample_ppl.universes import MAX_RATIO

if TYPE_CHECKING:
    from privsample_ppl.population.estimate import Estimate
    from privsample_ppl.population.likelihood import Likelihood

_CLIENTS_AT_ONCE = 256


class TableMechanism:
    """Turns each client's rows into private rows. It holds public facts only.

    Get one from `fit` or `load`.

    Attributes:
        has_single_rows: Whether `fit` saw that every public client has one row.
    """

    def __init__(self, fitted: Fitted, has_single_rows: bool = False) -> None:
        self._fitted, self.has_single_rows = fitted, has_single_rows
        self._core: Mechanism
        if fitted.rows:
            self._features = fitted.rows.features
            self._core = fitted.budget.row_mechanism(fitted.space or fitted.rows, fitted.gamma)
        else:
            model = self._student_t("pool")
            self._features = tuple(
                Feature(each.name, "number", each.low, each.high) for each in model.columns
            )
            self._core = fitted.budget.density_mechanism(model, fitted.gamma)

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of the features."""
        return tuple(feature.name for feature in self._features)

    @property
    def kind(self) -> str:
        """The option `mechanism` of `fit`: "energy", "population", "clip" or "mixture"."""
        return self._fitted.budget.kind

    @property
    def privacy(self) -> Notion:
        """The budget that was asked for."""
        return self._core.privacy

    @property
    def guarantee(self) -> Guarantee:
        """What one call of `release` really spends for each client, over all of its samples."""
        return self._core.guarantee

    @property
    def gamma(self) -> float:
        """γ, as given or as chosen from public facts."""
        return self._core.universe.c2

    def describe(self) -> str:
        """Each column's kind with its levels or range, and the rules that released rows obey."""
        rules = rules_in_words(self._fitted.rows.reference) if self._fitted.rows else ()
        return "\n".join([*columns_in_words(self._features), *rules])

    def to_json(self) -> str:
        """The text of the mechanism file, which `load` reads."""
        return mechanism_file.dumps(self._fitted)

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
        progress: bool = False,
        row_per_client: bool = False,
        sheet: str | None = None,
        date_order: str | None = None,
        keep_text: Sequence[str] = (),
        header_row: int | Sequence[int] | None = None,
        shuffle: bool = False,
    ) -> TableRelease:
        """Draw rows that may be shared. Every call spends the budget again.

        Args:
            rows: The private rows: a DataFrame, an array or the path of a file.
            client_column: The column or columns of public ids. Without, all rows are one client's.
            method: "pool", whose guarantee is the strongest. "nuts" and "slice" take numbers
                alone, and follow the clip's law in place of the energy mechanism's.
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
        """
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
        model, samples = self._fitted.rows, self.guarantee.num_samples
        if model and method not in ("nuts", "slice"):
            private = self._checked(pick_features(table, model.features), "usable cell")
            release = self._by_rows(model, private, method, insecure_seed, progress, shuffle)
            cells = release.value.swapaxes(0, 1).reshape(-1, len(self.columns)).T
            shown = list(map(Feature.shown, model.features, cells))
        else:
            student_t = self._student_t(method)
            if model and not shuffle and isinstance(self.privacy, ShuffledDP):
                raise ValueError(
                    f"Expected method 'pool' under a shuffled budget; got {method!r}, whose rows "
                    "would stand out among those of other devices. Use the default method."
                )
            private = self._checked(pick_numbers(table, self.columns), "complete row")
            release, cells = self._by_density(student_t, private, method, insecure_seed, progress)
            shown = list(cells.T)
        if shuffle:
            order = Randomness(insecure_seed).apart().order(len(shown[0]))
            shown = [cells[order] for cells in shown]
        ids = {} if shuffle else table.id_cells(samples)
        return table_release(release, ids, dict(zip(self.columns, shown, strict=True)))

    def estimate(
        self,
        releases: Any,
        *,
        client_column: Name | Sequence[Name] | None = None,
        progress: bool = False,
    ) -> "Estimate":
        """The population of the clients that made these releases, with intervals.

        Args:
            releases: A `TableRelease`, a DataFrame, the path of a file, or a list of those. A row
                that is malformed or impossible is counted and left out.
            client_column: The column or columns of ids, if there are any. A client's rows past its
                first `num_samples` are left out.
            progress: Say what is happening, on standard error, if it takes long.
        """
        received = self._received(releases, client_column, progress)
        return self._core.estimate(received, progress=progress)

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
        received = self._received(releases, client_column, False)
        if rows is not None:
            rows = _known(pick_features(read_private(rows, Options()), self._features).values)
        return cast(PopulationMechanism, self._core).likelihood(received, rows)

    def shuffle(
        self, releases: Any, *, client_column: Name | Sequence[Name] | None = None
    ) -> TableRelease:
        """Many devices' releases, checked as by `estimate`, without ids and in secret order.

        It adds no noise: the result has this mechanism's guarantee only if the rows had it.
        """
        received = self._received(releases, client_column, False)
        received.warn()
        space = self._fitted.space
        assert space
        assert space.kernel
        rows = space.kernel.candidates[received.indices[Randomness().order(len(received.indices))]]
        insecure = any(isinstance(each, Release) and each.insecure for each in several(releases))
        facts = Release(rows, self.guarantee, "pool", self.guarantee.band, insecure)
        return table_release(facts, {}, space.by_name(rows))

    def _received(self, releases: Any, client_column: Any, progress: bool) -> Received:
        if self._fitted.space is None:
            raise ValueError(
                f"The releases of the {self.kind} mechanism have no known likelihood, so their "
                "pull toward the public rows cannot be undone. Collect them with a mechanism from "
                '`privsample fit --for population` (mechanism="population" in Python).'
            )
        sources = several(releases)
        for at, each in enumerate(sources):
            if isinstance(each, TableRelease):
                if each.guarantee != self.guarantee:
                    raise ValueError(
                        f"Expected releases of this mechanism; got {each!r}, whose band differs. "
                        "Use the very mechanism that made them."
                    )
                sources[at] = each.table
        options = Options(client_column=client_column, progress=progress)
        return receive(sources, self._fitted.space, self.guarantee.num_samples, options)

    def _by_rows(
        self,
        model: RowModel,
        private: ClientRows,
        method: str,
        insecure_seed: int | None,
        progress: bool,
        shuffle: bool,
    ) -> Release:
        core = self._core
        options: dict[str, Any] = {"insecure_seed": insecure_seed, "progress": progress}
        if self._fitted.space:
            return core.release(RowBatch(_known(private.values), private.counts), method, **options)
        if shuffle:
            # Clients that shared a pool would be known to, and hide only among each other.
            options["shuffle"] = True
        size = model.pool_size(self.guarantee.band)
        return core.release(model.clients(private), method, pool_size=size, **options)

    def _student_t(self, method: str) -> Model:
        if self._fitted.student_t is None:
            raise ValueError(
                f"Method {method!r} needs plain numeric columns, at least ten complete public "
                "rows, no kinds, levels or ranges, and a mechanism that is not for a population. "
                "Use the default method, 'pool'."
            )
        return self._fitted.student_t

    def _checked(self, private: ClientRows, needed: str) -> ClientRows:
        """The private rows, once their owner has been told what is odd about them."""
        count = len(private.counts) * self.guarantee.num_samples
        if not count:
            raise ValueError("Expected at least one client; got a header without rows.")
        check_limit("The output", count, MAX_RELEASES, "rows", "Split the clients.")
        for note in _oddities(private, self._features, needed):
            warn_of_client(note)
        return private

    def _by_density(
        self,
        model: Model,
        private: ClientRows,
        method: str,
        insecure_seed: int | None,
        progress: bool,
    ) -> tuple[Release, NDArray]:
        """The last chunk's release, and the rows of all chunks."""
        core, count = self._core, len(private.counts)
        if self._fitted.rows:  # The same budget and γ give the clip the same band.
            core = self._fitted.budget.density_mechanism(model, self.gamma)
        # The chunks have one size, which the number of clients decides, so one compilation serves.
        size = math.ceil(count / math.ceil(count / _CLIENTS_AT_ONCE))
        blocks = []
        with status("Releasing", progress, count) as task:
            for start in range(0, count, size):
                groups = private.groups[start : start + size]
                clients = model.clients(groups + [private.values[:0]] * (size - len(groups)))
                seed = None if insecure_seed is None else insecure_seed * MAX_RELEASES + start
                release = core.release(clients, method, insecure_seed=seed)
                blocks.append(release.value.swapaxes(0, 1)[: len(groups)])
                task.advance(len(groups))
        return release, model.rows(np.concatenate(blocks).reshape(-1, len(model.covariance)))

    def __repr__(self) -> str:
        return (
            f"TableMechanism({self.privacy!r}, num_samples={self.guarantee.num_samples}, "
            f"gamma={self.gamma:g}, columns=[{listed(self.columns)}])"
        )


def _known(cells: NDArray) -> NDArray:
    return np.where(cells == UNKNOWN, np.nan, cells)


def _oddities(private: ClientRows, features: Sequence[Feature], needed: str) -> Iterator[str]:
    used = np.r_[0, np.cumsum(np.isfinite(private.values).any(axis=1))]
    if empty := np.flatnonzero(np.diff(used[np.r_[0, np.cumsum(private.counts)]]) == 0).tolist():
        who = listed([private.clients[at] for at in empty]) if private.clients else "a client"
        yield f"There is no {needed} for {who}; such a release follows the reference."
    unknown, outside = [], []
    for feature, cells in zip(features, private.values.T, strict=True):
        known = cells[np.isfinite(cells)]
        unknown += [feature.name] * bool((cells == UNKNOWN).any())
        far = np.count_nonzero((known < feature.low) | (known > feature.high))
        outside += [feature.name] * bool(2 * far > len(known))
    if unknown:
        yield (
            f"Some cells of {listed(unknown)} hold levels that the public rows lack. They count "
            "as not known, and no release has such a level."
        )
    if outside:
        yield (
            f"Most cells of {listed(outside)} are outside the public range, which releases never "
            "leave. Check the units."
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
    progress: bool = False,
    row_per_client: bool = False,
    sheet: str | None = None,
    date_order: str | None = None,
    keep_text: Sequence[str] = (),
    header_row: int | Sequence[int] | None = None,
    all_columns: bool = False,
    kinds: Mapping[Name, str] | None = None,
    levels: Mapping[Name, Sequence[Any]] | None = None,
    ranges: Mapping[Name, Sequence[Any]] | None = None,
) -> TableMechanism:
    """Make a mechanism from public rows. They get no protection.

    Args:
        public: A DataFrame, an array or the path of a file.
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
    """
    from privsample_ppl.tables.fitting import PublicRows  # A device has no use for its imports.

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
    given = overrides(kinds, levels, ranges)
    known = PublicRows.read(options, public, mechanism, columns, all_columns, given)
    return TableMechanism(known.fit(budget, gamma, progress), bool(known.table.counts.max() == 1))


def load(path: files.PathLike, *, max_epsilon: float | None = None) -> TableMechanism:
    """Read and check a mechanism file, and compute its band anew from the budget that it states.

    Args:
        path: A local file that `TableMechanism.save` or `privsample fit` wrote.
        max_epsilon: Refuse a file whose releases would have a larger pure ε in all.
    """
    cap = math.inf if max_epsilon is None else real_number("max_epsilon", max_epsilon, 0)
    mechanism = TableMechanism(mechanism_file.read(local_file(path, mechanism_file.MAX_FILE_BYTES)))
    if mechanism.guarantee.epsilon > cap:
        raise ValueError(
            f"Expected a mechanism with pure ε of at most {cap:g}; got {path}, which asks for "
            f"{mechanism.privacy!r} and spends ε = {rounded_up(mechanism.guarantee.epsilon)}. "
            "Ask for a file with a smaller budget, or raise the cap."
        )
    return mechanism
