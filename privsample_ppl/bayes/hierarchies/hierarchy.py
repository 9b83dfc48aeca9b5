"""The front door for a model that many clients share."""

import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike, NDArray

from privsample_ppl.bayes.hierarchies.batches import Scores, score_cases
from privsample_ppl.bayes.hierarchies.intake import Case, Intake
from privsample_ppl.bayes.hierarchies.joint import JointModel, Layout
from privsample_ppl.bayes.hierarchies.prior import SharedPrior
from privsample_ppl.bayes.hierarchies.stand_ins import StandIns
from privsample_ppl.bayes.space import size, split

MAX_SHARED = 50  # unconstrained numbers


class Hierarchy:
    """One client's NumPyro model, some of whose sites have the same value for all clients.

    It is the subject of a `Study`. A client is a dict of the model's arguments. The model and
    the stand-ins are public. Of clients it remembers shapes, counts and text, to reuse programs.

    Args:
        model: The model function, in `jax.numpy`. Given covariates alone, it draws the outcomes.
        shared: The names of the continuous sites to estimate, with up to 50 numbers in all.
        observed: The names of the sites that hold outcomes. All other sites are a client's own.
        stand_ins: Public or made-up clients, as dicts of covariates without outcomes. The more
            they resemble the real ones, the fewer answers are spent on learning how they differ.
            No covariate may be computed from a client's outcomes, as a lagged one is: use `scan`.
        start: Values of shared sites for the first round. By default, typical ones of the prior.
    """

    def __init__(
        self,
        model: Callable[..., Any],
        shared: Iterable[str],
        observed: Iterable[str],
        stand_ins: Iterable[Mapping[str, Any]] = ({},),
        *,
        start: Mapping[str, ArrayLike] | None = None,
    ) -> None:
        if not callable(model):
            raise TypeError(f"Expected a NumPyro model function; got {type(model).__name__}.")
        self.joint = JointModel(model, _names("shared", shared), _names("observed", observed))
        if both := set(self.joint.shared) & set(self.joint.observed):
            raise ValueError(f"Expected each site to be shared or observed; got {both} as both.")
        self.stand_ins, self.start = StandIns(self.joint, stand_ins), dict(start or {})
        self.layout = self._public_layout()
        self.dimension = size(self.layout.shared_free)
        if not 1 <= self.dimension <= MAX_SHARED:
            raise ValueError(
                f"Expected from 1 to {MAX_SHARED} numbers in the shared sites; got "
                f"{self.dimension:,}. Share fewer sites, or smaller ones."
            )
        self._intake = Intake(self.joint, self.stand_ins, self.layout)

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape of each shared site."""
        return dict(self.layout.shared)

    def check(self, client: Mapping[str, Any]) -> None:
        """Raise the error for which a study would release pure noise in this client's place.

        Try it on a made-up client before anyone is asked. It releases nothing, but its errors
        reveal the client.
        """
        scores, has_outcomes = self.client_scores(
            self.starting_point(), [client], np.zeros((1, 2), np.uint32), is_batch=False
        )
        for error in scores.errors.values():
            raise error
        if has_outcomes[0] and not np.isfinite(scores.integrated[0, 0]).all():
            raise ValueError(
                "Expected a finite score; got none. Look for missing or impossible data."
            )

    def starting_point(self) -> NDArray:
        """The unconstrained shared sites at `start`, or at typical values of the prior."""
        return (
            self.prior.point(self.start, self.prior.typical) if self.start else self.prior.typical
        )

    def names_of(self, is_chosen: NDArray) -> str:
        """The shared sites that hold the chosen unconstrained numbers, for a message."""
        sites = split(self.layout.shared_free, is_chosen)
        return ", ".join(repr(name) for name, chosen in sites.items() if chosen.any())

    @functools.cached_property
    def prior(self) -> SharedPrior:
        """The prior of the shared sites."""
        covariates, _ = self.stand_ins.separate(self.stand_ins.longest)
        return SharedPrior(self.joint, self.layout, covariates)

    def client_scores(
        self, shared: NDArray, clients: Sequence[Any], words: NDArray, is_batch: bool
    ) -> tuple[Scores, NDArray]:
        """The scores of clients, which reveal them, and which have outcomes. No data raise here."""
        cases: list[Case | None] = [None] * len(clients)
        errors = {}
        for index in range(len(clients)):
            try:
                cases[index] = self._intake.client(clients[index], pads=is_batch)
            except Exception as error:
                errors[index] = error
        scores = score_cases(self.joint, shared, cases, words, is_batch)
        scores.errors.update(errors)
        return scores, np.array([case is not None for case in cases])

    def stand_in_scores(self, shared: NDArray, count: int) -> Scores:
        """The scores of so many stand-ins, taken in turn, always with the same random numbers."""
        given = self._stand_in_cases
        cases = [given[index % len(given)] for index in range(count)]
        words = np.random.default_rng(0).integers(2**32, size=(count, 2), dtype=np.uint32)
        scores = score_cases(self.joint, shared, cases, words, is_batch=True)
        for error in scores.errors.values():
            error.add_note("The model must be simulated and differentiated on every stand-in.")
            raise error
        is_empty = [case is None for case in cases]
        scores.integrated[is_empty] = scores.complete[is_empty] = 0.0
        return scores

    @functools.cached_property
    def _stand_in_cases(self) -> list[Case | None]:
        return [self._intake.stand_in(each) for each in self.stand_ins.covariates]

    def _public_layout(self) -> Layout:
        try:
            return self.joint.layout(*self.stand_ins.separate(self.stand_ins.longest))
        except NotImplementedError as error:
            raise ValueError(
                "Expected a model that can be simulated; got a site whose distribution cannot be "
                "drawn from. Give every site a proper distribution that has `sample`."
            ) from error
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            raise ValueError(
                "Expected a model that JAX can compile with its covariates as arguments; got one "
                "that needs their values in Python. Write it with jax.numpy, without `if` on data."
            ) from error
        except (AssertionError, AttributeError, TypeError, IndexError) as error:
            raise ValueError(
                f"Expected a model that can be simulated from a stand-in's covariates alone; got "
                f"{type(error).__name__}: {error}. Give the stand-ins rows, let outcomes default "
                "to None, take sizes from covariates, and use `scan` where an outcome depends on "
                "earlier ones."
            ) from error

    def __repr__(self) -> str:
        return f"Hierarchy({self.shapes}; public)"


def _names(role: str, given: Iterable[str]) -> tuple[str, ...]:
    names = [given] if isinstance(given, str) else list(given)
    if not names or not all(isinstance(name, str) for name in names):
        raise ValueError(
            f"Expected `{role}` to list the names of one or more sites; got {given!r}."
        )
    return tuple(dict.fromkeys(names))
