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
from privsample_ppl.clients.law import FOR_GUIDES, Law, not_a_reference
from privsample_ppl.clients.points.samples import Samples
from privsample_ppl.clients.reference import Reference
from privsample_ppl.progress import status


def _is_a(module_name: str, class_name: str) -> Callable[[Any], bool]:
    """A test for a library's class that imports nothing: no instance exists before its module."""

    def test(given: object) -> bool:
        kind = getattr(sys.modules.get(module_name), class_name, None)
        return kind is not None and isinstance(given, kind)

    return test


_is_numpyro = _is_a("numpyro.distributions", "Distribution")
_is_flow = _is_a("flowjax.distributions", "AbstractDistribution")


def as_numpyro(given: Any) -> Any:
    """A FlowJAX distribution as one of NumPyro's, and anything else as it is."""
    if not _is_flow(given):
        return given
    from privsample_ppl.clients.adapters.flowjax_flow import FlowJaxFlow

    return FlowJaxFlow(given)


def _refuse_guide(given: object) -> Law:
    raise TypeError(
        f"Expected a distribution; got an {type(given).__name__} without its parameters. Pass, "
        f"{FOR_GUIDES}."
    )


def _refuse_model(given: object) -> Law:
    raise TypeError(
        "Expected a distribution; got a PyMC or Bambi model. Make `model = "
        "ps.bayes.from_pymc(public_model)`, and pass model.prior() or model.posterior(...)."
    )


def _jax_law(given: Any) -> Law:
    from privsample_ppl.clients.adapters.jax_law import JaxLaw  # JAX is slow to import.

    return JaxLaw(given)


def _is_list_of_clients(given: object) -> bool:
    return isinstance(given, list | tuple) and not any(map(np.isscalar, given))


# A test for each kind, and the adapter that it gets. The first test that passes decides.
KINDS: list[tuple[Callable[[Any], bool], Callable[[Any], Law]]] = [
    (lambda given: isinstance(given, Samples), SamplesLaw),
    (_is_numpyro, _jax_law),
    (_is_flow, lambda given: _jax_law(as_numpyro(given))),
    (_is_a("numpyro.infer.autoguide", "AutoGuide"), _refuse_guide),
    (_is_a("pymc", "Model"), _refuse_model),
    (_is_a("bambi", "Model"), _refuse_model),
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
    _check_fit(reference)
    with status("Checking the reference"):
        copy = law.as_reference()
    copy.given = reference
    return copy


def _check_fit(reference: Any) -> None:
    """Refuse a reference that has a part, such as a guide, which may serve only as a client."""
    pieces = [reference]
    if _is_numpyro(reference):
        from privsample_ppl.compiling.packing import parts

        pieces = list(parts(reference))
    for piece in pieces:
        if reason := getattr(piece, "unfit_as_reference", None):
            raise ValueError(f"Expected a guide that can serve as a reference; got that {reason}")


def _adapted(given: Any) -> Law | None:
    if isinstance(given, Law):
        return given
    for accepts, adapter in KINDS:
        if accepts(given):
            return adapter(given)
    return None
