"""The observed variables and potentials of a PyMC model, as functions of its sites and its data."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pytensor.graph import Variable, ancestors
from pytensor.scalar import Cast

from privsample_ppl.bayes.pymc_models.graphs import Graph, generators_in, replaced, with_parents
from privsample_ppl.compiling.tracing import is_concrete


class ObservedTerms:
    """All that a PyMC model says of its data. Nothing of its priors enters this.

    The data are its `pm.Data` containers, and the values of observed variables that have none.

    Attributes:
        data: Copies of the model's own, by name.
        terms: The names of the observed variables, and then of the potentials.
        plain_potentials: Those that read no data, and so belong to the prior.
    """

    def __init__(self, model: pm.Model) -> None:
        containers = {each: each.type() for each in model.data_vars}
        self.data = {each.name: np.array(each.get_value()) for each in containers}
        self._inputs = {each.name: new for each, new in containers.items()}
        self._aliases: dict[str, str] = {}  # from an observed variable to its container
        self._outcomes: dict[str, set[str]] = {}  # the data in each observed variable's value
        values = {each: self._value(each, model, containers) for each in model.observed_RVs}

        sites = {each: each.type() for each in model.free_RVs}
        parents = sites | containers | values | self._lengths(model)
        inputs = {each.name: new for each, new in sites.items()} | self._inputs
        variables = [with_parents(_resized(each, values[each]), parents) for each in values]
        log_probs = [
            pm.logp(variable, value, warn_rvs=False)
            for variable, value in zip(variables, values.values(), strict=True)
        ]
        potentials = replaced(model.potentials, parents)
        self.terms = [each.name for each in (*model.observed_RVs, *model.potentials)]
        self.plain_potentials = [
            each.name
            for each, potential in zip(model.potentials, potentials, strict=True)
            if not Graph([potential], self._inputs).inputs
        ]
        self._log_probs = Graph([*log_probs, *potentials], inputs)
        self._predicted = [each.name for each in (*model.observed_RVs, *model.deterministics)]
        self._predictions = Graph([*variables, *replaced(model.deterministics, parents)], inputs)

    def log_terms(self, sites: Mapping[str, Any], data: Mapping[str, Any]) -> dict[str, Any]:
        """Each term's log-likelihood, row by row. The model's own data fill any gap in `data`."""
        values = {**self.data, **data, **sites}
        try:
            return dict(zip(self.terms, self._log_probs(values), strict=True)) if self.terms else {}
        except (IndexError, TypeError, ValueError) as error:
            if data:
                shapes = {name: np.shape(values[name]) for name in self.data}
                error.add_note(
                    f"The data have the shapes {shapes}. Pass every container that has a value for "
                    "each row. If the model holds such values outside pm.Data, as Bambi's do, or "
                    "fixes their number, pass a second model that was built on the private rows. "
                    "No latent variable may have a value for each row."
                )
            raise

    def checked(self, given: Mapping[str, Any], *, needs_outcomes: bool = True) -> dict[str, Any]:
        """A caller's data under their own names and types, if they can replace the model's."""
        data: dict[str, Any] = {}
        for name, values in given.items():
            own = self._aliases.get(name, name)
            if own not in self.data:
                raise ValueError(
                    f"Expected the names of data containers or observed variables, among "
                    f"{[*self.data, *self._aliases]}; got {name!r}. Put it in pm.Data, or pass a "
                    "second model that was built on the private rows."
                )
            if own in data:
                raise ValueError(f"Expected the data of {own!r} once; got {list(given)}.")
            if needs_outcomes and own not in self._log_probs.inputs:
                raise ValueError(
                    f"Expected data that the likelihood reads; got {name!r}. Priors come from "
                    "the public model alone, so leave it out."
                )
            data[own] = _like(name, values, self.data[own])
        for name, needed in self._outcomes.items():
            if needs_outcomes and not needed & set(data):
                raise ValueError(
                    f"Expected the client's data for the observed variable {name!r}; got "
                    f"{list(given)}. Pass them by name, as posterior({name}=...)."
                )
        return data

    def predict(self, seed: int, rows: list[dict[str, Any]], data: Mapping[str, Any]) -> dict:
        """New outcomes and the deterministic variables, for each of these values of the sites."""
        inputs = self._predictions.inputs
        function = pm.compile(
            list(inputs.values()), self._predictions.outputs, random_seed=seed, mode="FAST_COMPILE"
        )
        draws = []
        for sites in rows:
            values = {**self.data, **self._resized_outcomes(data), **data, **sites}
            draws.append(
                function(*(np.asarray(values[n], each.dtype) for n, each in inputs.items()))
            )
        return dict(zip(self._predicted, map(np.array, zip(*draws, strict=True)), strict=True))

    def _resized_outcomes(self, data: Mapping[str, Any]) -> dict[str, Any]:
        """Stand-ins with as many rows as the new covariates, for outcomes that give a shape."""
        lengths = {len(self.data[name]): len(data[name]) for name in data if np.ndim(data[name])}
        resized = {}
        for name in set().union(*self._outcomes.values()):
            own = self.data[name]
            if own.ndim and len(own) in lengths:
                resized[name] = np.resize(own, (lengths[len(own)], *own.shape[1:]))
        return resized

    def _value(self, variable: Any, model: pm.Model, containers: dict[Any, Any]) -> Variable:
        """An observed variable's value as an expression of the data. A constant becomes data."""
        value, name = model.rvs_to_values[variable], variable.name
        if generators_in([value]):
            raise ValueError(
                f"Expected fixed data at {name!r}; got a random minibatch, which makes the density "
                "random. Observe all rows."
            )
        self._outcomes[name] = {each.name for each in containers if each in ancestors([value])}
        if not self._outcomes[name]:
            self._outcomes[name] = {name}
            self.data[name] = np.array(pm.pytensorf.constant_fold([value])[0])
            self._inputs[name] = pt.tensor(dtype=value.dtype, shape=(None,) * value.ndim)
            return self._inputs[name]
        source = value
        while source.owner and isinstance(getattr(source.owner.op, "scalar_op", None), Cast):
            source = source.owner.inputs[0]
        if source in containers:
            self._aliases[name] = source.name
        return replaced([value], containers)[0]

    def _lengths(self, model: pm.Model) -> dict[Variable, Variable]:
        """The length of each named axis that data have, as `pm.set_data` would resize it."""
        lengths: dict[Variable, Variable] = {}
        for name, new in self._inputs.items():
            for axis, dim in enumerate(model.named_vars_to_dims.get(name, ())[: new.ndim]):
                if dim in model.dim_lengths:
                    lengths.setdefault(model.dim_lengths[dim], new.shape[axis])
        for name, own in self._aliases.items():
            for axis, dim in enumerate(model.named_vars_to_dims.get(name, ())):
                if dim in model.dim_lengths and axis < self._inputs[own].ndim:
                    lengths.setdefault(model.dim_lengths[dim], self._inputs[own].shape[axis])
        return lengths


def _resized(variable: Any, value: Any) -> Any:
    """An observed variable with as many rows as its value, whatever number it was made with."""
    rank = variable.ndim - (getattr(variable.owner.op, "ndim_supp", None) or 0)
    if not rank or value.ndim != variable.ndim:
        return variable
    try:
        return change_dist_size(variable, tuple(value.shape[:rank]))
    except NotImplementedError:
        return variable


def _like(name: str, values: Any, own: np.ndarray) -> Any:
    """`values` as an array of the type of the model's own, if that changes no number."""
    if np.ndim(values) != own.ndim:
        raise ValueError(
            f"Expected {name!r} to have as many axes as the public shape {own.shape}; got shape "
            f"{np.shape(values)}."
        )
    if not is_concrete(values):
        return values
    array = np.ma.filled(values, np.nan) if np.ma.is_masked(values) else np.asarray(values)
    if array.dtype.kind not in "biuf":
        raise TypeError(
            f"Expected numbers in {name!r}; got dtype {array.dtype}. Encode them first."
        )
    with np.errstate(invalid="ignore"):
        converted = array.astype(own.dtype)
    if own.dtype.kind != "f" and not np.array_equal(converted, array):
        raise ValueError(
            f"Expected whole numbers in {name!r}, as the public model has there; got others. Drop "
            "rows with gaps, or give the public model floats."
        )
    return converted
