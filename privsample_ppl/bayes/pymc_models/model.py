"""A PyMC model as a `Model`: a NumPyro function made of its public priors and its likelihood."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
import numpyro
import pymc as pm
from jax import Array
from numpyro.distributions import Distribution
from numpyro.util import is_prng_key
from pytensor.graph import ancestors

from privsample_ppl.bayes.model import Draws, Model
from privsample_ppl.bayes.pymc_models import bambi_models
from privsample_ppl.bayes.pymc_models.graphs import jax_interface
from privsample_ppl.bayes.pymc_models.likelihood import ObservedTerms
from privsample_ppl.bayes.pymc_models.priors import priors_of
from privsample_ppl.errors import UtilityWarning, warn


class PrivateLikelihood:
    """The likelihood of a second model, with the centring of its intercepts."""

    def __init__(
        self, likelihood: ObservedTerms, centrings: dict[str, bambi_models.Centring]
    ) -> None:
        self.likelihood, self.centrings = likelihood, centrings


class _Layout(NamedTuple):
    """What two models must share: the latent variables' shapes, and all labels and levels."""

    shapes: dict[str, tuple[int, ...]]
    labels: dict[str, list[Any]]


class PyMCModel(Model):
    """What `from_pymc` gives. It keeps copies, so later changes to the public model are unseen."""

    def __init__(self, public_model: Any) -> None:
        jax_interface()  # It may change JAX's precision, which must not happen halfway.
        model = bambi_models.pymc_model_of(public_model)
        self._centrings = bambi_models.centrings_of(public_model)
        self._layout = _layout_of(model, public_model)
        self._priors, self._likelihood = priors_of(model), ObservedTerms(model)
        self._read_by_row = _containers_read_by_row(model, self._layout)
        super().__init__(self._function, dict(self._likelihood.data))

    def prior(self) -> Distribution:
        remedy = "or name a reference of your own with model.reference(...)"
        for name, prior in self._priors.items():
            if prior.lacks_sampler:
                raise ValueError(
                    f"Expected priors with exact samplers; got none for {name!r}, since "
                    f"{prior.lacks_sampler}. Give it another prior, {remedy}."
                )
        for name in self._likelihood.plain_potentials:
            raise ValueError(
                f"Expected a prior with an exact sampler; got the potential {name!r}, which reads "
                f"no data and so reshapes it. Put its data in pm.Data if it has any, {remedy}."
            )
        return super().prior()

    def posterior(self, /, *args: Any, **data: Any) -> Distribution:
        """The posterior under the public priors, given private data by name or a second model."""
        return super().posterior(*self._arguments(args, data))

    def likelihood(self, /, *args: Any, **data: Any) -> Distribution:
        """The reference updated with private data by name, or with a second model's."""
        return super().likelihood(*self._arguments(args, data))

    def predictive(self, key: Array, draws: Draws, /, *args: Any, **data: Any) -> dict[str, Any]:
        """New outcomes and the deterministic variables, drawn by PyMC, at public data by name."""
        if not is_prng_key(key) or args:
            raise TypeError("Expected predictive(jax.random.key(0), draws, name=data, ...).")
        sites = self.sites(draws)
        name, shape = next(iter(self.shapes.items()))
        leading = sites[name].shape[: sites[name].ndim - len(shape)]
        rows = [{name: sites[name][index] for name in sites} for index in np.ndindex(leading)]
        seed = int(jax.random.bits(key, dtype="uint32"))
        checked = self._likelihood.checked(data, needs_outcomes=False)
        predicted = self._likelihood.predict(seed, rows, checked)
        return {name: each.reshape(leading + each.shape[1:]) for name, each in predicted.items()}

    def _function(self, data: dict[str, Any], private: PrivateLikelihood | None = None) -> None:
        """The model in NumPyro. Its priors read neither argument."""
        sites: dict[str, Any] = {}
        for name, prior in self._priors.items():
            sites[name] = numpyro.sample(name, prior.given(sites))
        likelihood = self._likelihood
        if private is not None:
            likelihood, public = private.likelihood, self._centrings or {}
            sites = bambi_models.with_moved_intercepts(sites, public, private.centrings)
        for name, term in likelihood.log_terms(sites, data).items():
            numpyro.factor(name, term)

    def _arguments(self, args: tuple[Any, ...], data: dict[str, Any]) -> tuple[Any, ...]:
        if len(args) > 1 or (args and data):
            raise TypeError(
                "Expected private data by name, as posterior(x=..., y=...), or one private model; "
                f"got {len(args)} arguments by position."
            )
        if args and not isinstance(args[0], Mapping):
            private = self._private(args[0])
            return private.likelihood.data, private
        checked = self._likelihood.checked(args[0] if args else data)
        for name in checked.keys() & self._read_by_row.keys():
            warn(
                f"The prior of {self._read_by_row[name]!r} reads {name!r} row by row, and keeps "
                "its public values. Integrate that variable out, or move those data into the "
                "likelihood.",
                UtilityWarning,
            )
        return (self._likelihood.data | checked,)

    def _private(self, given: Any) -> PrivateLikelihood:
        model = bambi_models.pymc_model_of(given)
        bambi_models.check_terms(given)
        centrings, layout = bambi_models.centrings_of(given), _layout_of(model, given)
        if centrings is None or self._centrings is None:
            raise ValueError(
                "Expected both models as Bambi's own objects; got the PyMC model inside one. Bambi "
                "centres its predictors and codes its levels by its own data, so the coefficients "
                "could differ in meaning."
            )
        if layout != self._layout or centrings.keys() != self._centrings.keys():
            differs = "shapes" if layout.shapes != self._layout.shapes else "labels"
            raise ValueError(
                f"Expected a private model with the public one's {differs}, "
                f"{getattr(self._layout, differs)!r:.300}; got {getattr(layout, differs)!r:.300}. "
                "Give both the same coords, and make each category an ordered pd.Categorical with "
                "all public levels. This refusal depends on the client: do not pass it on."
            )
        return PrivateLikelihood(ObservedTerms(model), centrings)


def _layout_of(model: pm.Model, given: Any) -> _Layout:
    shapes = model.eval_rv_shapes()
    names = [each.name for each in model.free_RVs]
    dims = {dim for name in names for dim in model.named_vars_to_dims.get(name, ())}
    return _Layout(
        {name: tuple(map(int, shapes[name])) for name in names},
        {dim: list(labels) for dim, labels in model.coords.items() if dim in dims and labels}
        | bambi_models.levels_of(given),
    )


def _containers_read_by_row(model: Any, layout: _Layout) -> dict[str, str]:
    """The containers that a prior with as many rows depends on, each with that variable's name."""
    return {
        container.name: variable.name
        for variable in model.free_RVs
        for container in model.data_vars
        if container in ancestors([variable])
        and container.ndim
        and layout.shapes[variable.name][:1] == container.get_value().shape[:1]
    }
