"""What each ε buys, beside baselines. For public and test data only: nothing is private."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from privsample_ppl.errors import positive_number, whole_number
from privsample_ppl.files import PathLike
from privsample_ppl.privacy.notions import PureLDP
from privsample_ppl.progress import status
from privsample_ppl.tables.evaluation.simulation import simulated_score
from privsample_ppl.tables.evaluation.trial import Trial
from privsample_ppl.tables.fitting import PublicRows, read_for_fit
from privsample_ppl.tables.model.fitted import Budget
from privsample_ppl.tables.model.rows.energy import FittedEnergy
from privsample_ppl.tables.reading import Name, Options, read_private
from privsample_ppl.tables.reading.messages import listed
from privsample_ppl.tables.schema import Schema
from privsample_ppl.tables.schema.edits import checked_edits
from privsample_ppl.tables.schema.public import Wishes

_MAX_EPSILONS = 20


def evaluate(
    public: Any,
    test: Any = None,
    *,
    epsilons: Sequence[float] = (1, 2, 4, 8),
    client_column: Name | Sequence[Name] | None = None,
    columns: Sequence[Name] | None = None,
    num_samples: int = 1,
    mechanism: str = "energy",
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
    schema: Schema | PathLike | None = None,
) -> pd.DataFrame:
    """Score releases at each pure ε. The scores are not private, and reveal the rows.

    A score is the mean energy distance from releases to rows that their client held back, as a
    share of the score of the public rows alone. So 0 is perfect, and at 1 nothing is gained.

    Args:
        public: The rows to fit on, as for `fit`. It takes the options of `fit` but `gamma`.
        test: The rows of the clients to score. By default, every second public client is set aside.
        epsilons: The total budgets to try.

    Returns:
        A row for each ε, with the chosen `gamma` and the scores `privsample`, `laplace`,
        `exponential`, `privunit`, `nearest_row` and `by_column`.
    """
    epsilons = sorted({positive_number("epsilon", each) for each in np.ravel(epsilons).tolist()})
    whole_number("the number of budgets", len(epsilons), 1, _MAX_EPSILONS)
    if mechanism == "population":
        raise ValueError(
            "Expected a mechanism that keeps releases close to their clients; got 'population'. "
            "To see what that one gives, release test rows and read the intervals of `estimate`."
        )
    budgets = [Budget(PureLDP(epsilon), num_samples, mechanism) for epsilon in epsilons]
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
    if test is not None:
        unknown = known.pick(read_private(test, options))
    elif len(known.table.counts) < 2:
        raise ValueError(
            "Expected public rows of at least two clients, or test rows; got neither. Name the "
            "column of ids with --client-column (client_column= in Python)."
        )
    else:
        aside = np.arange(len(known.table.counts)) % 2 == 1
        known, unknown = replace(known, table=known.table.take(~aside)), known.table.take(aside)
        is_empty = ~np.isfinite(known.table.values).any(axis=0)
        if isinstance(known, PublicRows) and is_empty.any():
            raise ValueError(
                f"Expected cells of {listed(np.array(unknown.columns)[is_empty].tolist())} among "
                "the clients that are not set aside; got none. Leave it out, or give test rows."
            )

    results, trial = [], None
    with status("Evaluating", progress, len(budgets)) as task:
        for epsilon, budget in zip(epsilons, budgets, strict=True):
            fitted = known.fit(budget, None, False)
            metric = fitted.reference.metric if isinstance(fitted, FittedEnergy) else None
            trial = trial or Trial(known.table.values, unknown, metric)
            own = {"gamma": fitted.gamma, "privsample": simulated_score(fitted, trial)}
            results.append(own | trial.baselines(epsilon / num_samples))
            task.advance()
    return pd.DataFrame(results, pd.Index(epsilons, name="epsilon"))
