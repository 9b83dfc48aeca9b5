"""The front door for clients and references: the one function that asks what kind a thing is."""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from privsample_ppl.clients.adapters.lists import ClientList
from privsample_ppl.clients.adapters.numpy_function import NumPyDensity, NumPyFunctionLaw
from privsample_ppl.clients.adapters.points import SamplesLaw
from privsample_ppl.clients.adapters.scipy_law import SciPyLaw
from privsample_ppl.clients.adapters.sklearn_law import EstimatorLaw
from privsample_ppl.clients.law import Law, not_a_reference
from privsample_ppl.clients.points.samples import Samples
from privsample_ppl.clients.reference import Reference
from privsample_ppl.progress import status


def _is_numpyro(given: object) -> bool:
    """No NumPyro distribution exists before NumPyro is imported, so this need not import it."""
    module = sys.modules.get("numpyro.distributions")
    return module is not None and isinstance(given, module.Distribution)


def _jax_law(given: Any) -> Law:
    from privsample_ppl.clients.adapters.jax_law import JaxLaw  # JAX is slow to import.

    return JaxLaw(given)


def _is_list_of_clients(given: object) -> bool:
    return isinstance(given, list | tuple) and not any(map(np.isscalar, given))


# A test for each kind, and the adapter that it gets. The first test that passes decides.
KINDS: list[tuple[Callable[[Any], bool], Callable[[Any], Law]]] = [
    (lambda given: isinstance(given, Samples), SamplesLaw),
    (_is_numpyro, _jax_law),
    (_is_list_of_clients, lambda given: ClientList([as_law(each) for each in given])),
    (lambda given: isinstance(given, NumPyDensity), NumPyFunctionLaw),
    (EstimatorLaw.accepts, EstimatorLaw),
    (SciPyLaw.accepts, SciPyLaw),
    (callable, _jax_law),
]


def as_law(client: Any) -> Law:
    """What a caller passed as a client, in its adapter."""
    law = _adapted(client)
    if law is None:
        raise TypeError(
            "Expected the client to be a distribution, a log-density function, Samples, or a list "
            f"of those; got an object of type {type(client).__name__}. For rows, use "
            "Samples(rows); for ArviZ data, Samples.from_arviz(data); for a NumPyro model, "
            "ps.bayes.Model(model, *public_args).posterior(*private_args)."
        )
    return law


def as_reference(reference: Any) -> Reference:
    """A copy of what a caller passed as a reference."""
    if isinstance(reference, Reference):
        return reference
    law = None if isinstance(reference, list | tuple) else _adapted(reference)
    if law is None:
        raise TypeError(not_a_reference(type(reference).__name__))
    with status("Checking the reference"):
        copy = law.as_reference()
    copy.given = reference
    return copy


def _adapted(given: Any) -> Law | None:
    if isinstance(given, Law):
        return given
    for accepts, adapter in KINDS:
        if accepts(given):
            return adapter(given)
    return None
