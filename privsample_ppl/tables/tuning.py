"""Choosing γ and the width of the reference, from the public rows alone."""

import warnings
from dataclasses import dataclass, replace

import numpy as np

from privsample_ppl.errors import UtilityWarning, whole_number
from privsample_ppl.mechanisms import ClipMechanism, Mechanism, MixtureMechanism
from privsample_ppl.privacy.calibration import MAX_DEFAULT_GAMMA, MAX_SAMPLES, default_gamma
from privsample_ppl.privacy.notions import Notion, check_notion
from privsample_ppl.tables.model import Model, fit_model
from privsample_ppl.tables.scoring import MIN_ROWS, Whitener, evenly, simulate, stand_ins
from privsample_ppl.tables.table import Table, progress_bar
from privsample_ppl.universes import Neighborhood

KINDS: dict[str, type[Mechanism]] = {"clip": ClipMechanism, "mixture": MixtureMechanism}

_GAMMAS = (0.7, 1.0, 1.5, 2.3, 3.5)  # times the default
_WIDTHS = (1.0, 1.25, 1.6)  # times the covariance of the public scores
_FOLDS = 4
_STAND_INS = 12  # in each fold
_MAX_ROWS = 50_000  # that the model of one fold is fitted on, roughly
_TOLERANCE = 0.01


@dataclass(frozen=True)
class Budget:
    """The caller's choices, checked before any file is read."""

    privacy: Notion
    num_samples: int
    kind: str

    def __post_init__(self) -> None:
        check_notion(self.privacy)
        whole_number("num_samples", self.num_samples, 1, MAX_SAMPLES)
        if not isinstance(self.kind, str) or self.kind not in KINDS:
            raise ValueError(
                f"Expected mechanism to be 'clip' or 'mixture'; got {self.kind!r:.80}."
            )

    def mechanism(self, model: Model, gamma: float) -> Mechanism:
        """The mechanism on the scores. Its band follows from the budget and γ alone."""
        universe = Neighborhood(model.reference(), gamma)
        return KINDS[self.kind](self.privacy, universe, num_samples=self.num_samples)


def tune(public: Table, budget: Budget, gamma: float | None, progress: bool) -> tuple[Model, float]:
    """The model and γ under which public clients, each left out in turn, fare best."""
    model = fit_model(public)
    default = default_gamma(budget.privacy, budget.num_samples) if gamma is None else gamma
    folds = _folds(public)
    if not folds:
        return model, default
    gammas = [default]
    if gamma is None:
        gammas = sorted({min(float(f"{default * f:.3g}"), MAX_DEFAULT_GAMMA) for f in _GAMMAS})
    with warnings.catch_warnings(action="ignore", category=UtilityWarning):
        mechanisms = [budget.mechanism(model, each) for each in gammas]

    whiten = Whitener(public.values)
    totals = np.zeros((len(_WIDTHS), len(gammas)))
    with progress_bar(progress, "Tuning", len(folds) * len(_WIDTHS), "trial") as bar:
        for rest, left_out in folds:
            clients = stand_ins(left_out, whiten, _STAND_INS)
            for total, width in zip(totals, _WIDTHS, strict=True):
                total += simulate(_widened(rest, width), mechanisms, clients, whiten).sum(axis=0)
                bar.update()
    # Of the nearly best, take the narrowest reference and then the least γ, which is the fastest.
    row, column = np.argwhere(totals <= totals.min() + _TOLERANCE * abs(totals.min()))[0]
    return _widened(model, _WIDTHS[row]), gammas[column]


def _folds(public: Table) -> list[tuple[Model, Table]]:
    """Pairs of a model and the clients that it has not seen."""
    usable = np.flatnonzero(public.counts >= MIN_ROWS)
    if len(usable) < _FOLDS:
        return []
    places = np.arange(len(public.counts))
    some = evenly(places, max(100, len(places) * _MAX_ROWS // len(public.values)))
    folds = []
    for start in range(_FOLDS):
        left_out = np.isin(places, usable[start::_FOLDS])
        rest = public.take(np.isin(places, some) & ~left_out)
        try:
            folds.append((fit_model(rest), public.take(left_out)))
        except ValueError:  # Too little is left to fit.
            continue
    return folds


def _widened(model: Model, width: float) -> Model:
    return replace(model, covariance=width * model.covariance)
