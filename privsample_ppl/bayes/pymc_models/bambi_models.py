"""What it takes for a private Bambi model's coefficients to mean the same as a public one's."""

import re
import sys
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pymc as pm
from numpy.typing import NDArray

# Terms whose columns are fitted to the data, and so differ between two models.
_FITTED_TERM = re.compile(r"\b(bs|cc|center|cr|hsgp|ns|poly|scale|standardize|tp)\(")


class Centring(NamedTuple):
    """Where Bambi has put one intercept.

    Attributes:
        coefficients: The sites that multiply the predictors, in order.
        centre: The predictors' values at which the intercept holds: their means, or 0.
    """

    coefficients: list[str]
    centre: NDArray


def is_bambi(given: object) -> bool:
    """No Bambi model exists before Bambi is imported, so this need not import it."""
    return "bambi" in sys.modules and isinstance(given, sys.modules["bambi"].Model)


def pymc_model_of(given: Any) -> pm.Model:
    """The PyMC model itself, or the one that a Bambi model builds."""
    if is_bambi(given):
        if given.backend is None:
            given.build()
        return given.backend.model
    if not isinstance(given, pm.Model):
        raise TypeError(
            f"Expected a PyMC or Bambi model; got {type(given).__name__}. Data go by name, as "
            "posterior(x=..., y=...), and a NumPyro model goes to ps.bayes.Model."
        )
    return given


def centrings_of(given: Any) -> dict[str, Centring] | None:
    """The centring of each intercept, by its site's name, or None if that cannot be known."""
    if not is_bambi(given):
        return None if "__obs__" in given.coords else {}  # Bambi gives its rows that name.
    centrings = {}
    for built in given.backend.distributional_components.values():
        component = built.component
        if component.intercept_term and component.common_terms:
            terms = component.common_terms.values()
            centre = np.column_stack([term.data for term in terms]).mean(axis=0)
            centrings[_site_of(component.intercept_term)] = Centring(
                [_site_of(term) for term in terms], centre * bool(given.center_predictors)
            )
    return centrings


def levels_of(given: Any) -> dict[str, list[Any]]:
    """The levels of a Bambi model's categorical response and predictors, which fix their codes."""
    if not is_bambi(given):
        return {}
    terms = [given.response_term]
    for built in given.backend.distributional_components.values():
        terms += built.component.common_terms.values()
    variables = [variable for term in terms for variable in term.term.components]
    return {
        variable.name: list(variable.levels)
        for variable in variables
        # A response such as y["yes"] names its own success, whatever its other levels.
        if variable.kind == "categoric" and getattr(variable, "reference", None) is None
    }


def check_terms(private: Any) -> None:
    """Refuse a Bambi model with a term whose columns are fitted to its own data."""
    if not is_bambi(private):
        return
    for built in private.backend.distributional_components.values():
        for name in built.component.terms:
            if _FITTED_TERM.search(name):
                raise ValueError(
                    f"Expected terms that mean the same in both models; got {name!r}, which is "
                    "fitted to each model's own rows. Compute its columns yourself, from public "
                    "numbers."
                )


def with_moved_intercepts(
    sites: Mapping[str, Any], public: dict[str, Centring], private: dict[str, Centring]
) -> dict[str, Any]:
    """The sites that give a private model the same predictions as these give the public one."""
    moved = dict(sites)
    for name, (coefficients, centre) in private.items():
        rank = jnp.ndim(sites[name])
        rows = [jnp.reshape(sites[each], (-1, *jnp.shape(sites[name]))) for each in coefficients]
        shift = centre - public[name].centre
        moved[name] = sites[name] + jnp.sum(
            shift.reshape(-1, *[1] * rank) * jnp.concatenate(rows), axis=0
        )
    return moved


def _site_of(term: Any) -> str:
    return term.alias or term.name
