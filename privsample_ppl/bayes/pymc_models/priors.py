"""The latent variables of a public PyMC model, each as a NumPyro distribution given its parents."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pymc as pm
from numpyro.distributions import Distribution, constraints
from pymc.pytensorf import constant_fold
from pytensor.graph import Variable, ancestors
from pytensor.graph.basic import equal_computations
from pytensor.tensor import TensorType

from privsample_ppl.bayes.pymc_models import families
from privsample_ppl.bayes.pymc_models.graph_prior import GraphPrior
from privsample_ppl.bayes.pymc_models.graphs import Graph, with_parents, with_shared_values_fixed

Sites: TypeAlias = Mapping[str, Any]
Conditional: TypeAlias = Callable[[Sites], Distribution]  # given the values of earlier sites

# By the name of a variable's transform, which is what confines it in PyMC's samplers.
_SUPPORTS = {
    None: constraints.real,
    "circular": constraints.interval(-np.pi, np.pi),
    "log": constraints.positive,
    "log_exp_m1": constraints.positive,
    "logodds": constraints.unit_interval,
    "simplex": constraints.simplex,
}
_ONTO_POSITIVE = {"log", "log_exp_m1"}


class SitePrior(NamedTuple):
    """One latent variable.

    Attributes:
        given: Its distribution.
        lacks_sampler: Why that has no exact sampler, or None.
    """

    given: Conditional
    lacks_sampler: str | None = None


def priors_of(model: pm.Model) -> dict[str, SitePrior]:
    """Each latent variable, parents first. Whatever data they depend on are fixed as they are."""
    shapes = model.eval_rv_shapes()
    inputs = {each.name: each.type() for each in model.free_RVs}
    parents = {each: inputs[each.name] for each in model.free_RVs}
    priors = {}
    for variable in model.free_RVs:
        _check_latent(variable, model)
        (own,) = with_shared_values_fixed([with_parents(variable, parents)])
        shape = tuple(map(int, shapes[variable.name]))
        translator = _Translator(inputs, variable.name, shape)
        priors[variable.name] = translator.prior(own, model.rvs_to_transforms[variable])
    return priors


def _check_latent(variable: Any, model: pm.Model) -> None:
    if not variable.dtype.startswith("float"):
        raise ValueError(
            f"Expected continuous latent variables; got the discrete {variable.name!r}. Sum it "
            "out, as pm.Mixture does, or fit the model as usual and release draws of the "
            "variables that matter with EnergyMechanism."
        )
    if observed := set(ancestors([variable])) & set(model.observed_RVs):
        raise ValueError(
            f"Expected priors that depend on no observed variable; got that {variable.name!r} "
            f"depends on {observed.pop().name!r}. Fit the model as usual, and release draws of "
            "the variables that matter with EnergyMechanism."
        )


class _Translator:
    """Translates the site of this name and shape, whose parents are among `inputs`."""

    def __init__(self, inputs: dict[str, Variable], name: str, shape: tuple[int, ...]) -> None:
        self._inputs, self._name, self._shape = inputs, name, shape

    def prior(self, variable: Any, transform: Any) -> SitePrior:
        kind = type(variable.owner.op).__name__
        if _confines(transform, variable):
            return SitePrior(
                self._by_graphs(variable, transform, None),
                f"its {transform.name} transform confines it, which its draws ignore",
            )
        if family := self._family(variable):
            return SitePrior(lambda sites: _expanded(family(sites), self._shape))
        quantile = self._quantile(variable)
        reason = None
        if kind in ("FlatRV", "HalfFlatRV"):
            reason = "it is flat, and so improper"
        elif quantile is None:
            reason = f"this library has none for its {kind.removesuffix('RV')}"
        return SitePrior(self._by_graphs(variable, transform, quantile), reason)

    def _family(self, variable: Any) -> Conditional | None:
        """The same family in NumPyro, if there is one."""
        node, shape = variable.owner, self._shape
        kind = type(node.op).__name__
        if kind == "TruncatedRV":
            return self._truncated(node)
        if kind in families.FAMILIES:
            return self._applied(families.FAMILIES[kind], node.op.dist_params(node))
        if kind == "MixtureRV":
            return self._mixture(*node.op.dist_params(node))
        if kind == "RandomWalkRV":
            return self._walk(*node.op.dist_params(node)[:2])
        if kind == "_LKJCholeskyCovRV" and len(shape) == 1:
            return self._packed_cholesky(*node.op.dist_params(node))
        if kind == "LKJCorrRV" and len(shape) >= 2 and shape[-1] == shape[-2]:
            return self._applied(
                lambda eta: dist.LKJCholesky(shape[-1], eta.reshape(())),
                node.op.dist_params(node)[1:],
            )
        if kind == "ZeroSumNormalRV":
            rank = node.op.ndim_supp
            return self._applied(
                lambda scale: dist.ZeroSumNormal(scale[..., *[0] * rank], shape[-rank:]),
                node.op.dist_params(node)[:1],
            )
        return None

    def _truncated(self, node: Any) -> Conditional | None:
        base = type(node.op.base_rv_op).__name__
        if base not in families.TRUNCATABLE:
            return None
        numbers = [each for each in node.inputs if isinstance(each.type, TensorType)]
        return self._applied(
            lambda loc, scale, *bounds: families.truncated(
                families.FAMILIES[base](loc, scale), *bounds
            ),
            numbers[-4:],
        )

    def _mixture(self, weights: Variable, *components: Any) -> Conditional | None:
        given = [self._plain_family(each) for each in components]
        known = [each for each in given if each is not None]
        if len(known) < len(given):
            return None
        weights_at = self._value(weights)

        def mixture(sites: Sites) -> Distribution:
            probs, laws = weights_at(sites), [each(sites) for each in known]
            batch = self._shape[: len(self._shape) - laws[0].event_dim]
            mixing = dist.Categorical(jnp.broadcast_to(probs, (*batch, probs.shape[-1])))
            if len(laws) == 1:
                return dist.MixtureSameFamily(mixing, laws[0].expand(mixing.probs.shape))
            laws = [law.expand(batch) for law in laws]
            whole = constraints.independent(constraints.real, laws[0].event_dim)
            is_shared = all(law.support is laws[0].support for law in laws)
            return dist.MixtureGeneral(mixing, laws, support=None if is_shared else whole)

        return mixture

    def _walk(self, start: Any, steps: Any) -> Conditional | None:
        if any(type(each.owner.op).__name__ != "NormalRV" for each in (start, steps)):
            return None
        first, later = (
            self._applied(dist.Normal, each.owner.op.dist_params(each.owner))
            for each in (start, steps)
        )
        return lambda sites: families.normal_walk(first(sites), later(sites), self._shape)

    def _packed_cholesky(self, size: Any, eta: Any, deviations: Any) -> Conditional | None:
        if (given := self._plain_family(deviations)) is None:
            return None
        count, eta_at = int(constant_fold([size])[0]), self._value(eta)
        return lambda sites: families.PackedCholesky(
            dist.LKJCholesky(count, eta_at(sites)), given(sites).expand((count,)).to_event(1)
        )

    def _plain_family(self, variable: Any) -> Conditional | None:
        """The translation of a component, whose own shape is not known here."""
        op = variable.owner.op
        family = families.FAMILIES.get(type(op).__name__)
        return None if family is None else self._applied(family, op.dist_params(variable.owner))

    def _applied(self, family: Callable[..., Distribution], parameters: Any) -> Conditional:
        values = [self._value(each) for each in parameters]
        return lambda sites: family(*(value(sites) for value in values))

    def _value(self, expression: Variable) -> Callable[[Sites], Any]:
        """An expression as floats. One without parents is a NumPy array, which can be checked."""
        graph = Graph([expression], self._inputs)
        if graph.inputs:
            return lambda sites: jnp.asarray(graph(sites)[0], float)
        constant = np.array(constant_fold(graph.outputs)[0], float)
        return lambda sites: constant

    def _quantile(self, variable: Any) -> Graph | None:
        level = variable.type()
        try:
            quantile = pm.icdf(variable, level, warn_rvs=False)
        except NotImplementedError:
            return None
        return Graph([quantile], {**self._inputs, self._name: level})

    def _by_graphs(self, variable: Any, transform: Any, quantile: Graph | None) -> Conditional:
        value, support = variable.type(), self._support(variable, transform)
        log_prob = pm.logp(variable, value, warn_rvs=False).sum()
        density = Graph([log_prob], {**self._inputs, self._name: value})
        return lambda sites: GraphPrior(
            self._name, self._shape, support(sites), dict(sites), density, quantile
        )

    def _support(self, variable: Any, transform: Any) -> Callable[[Sites], constraints.Constraint]:
        names = [step.name if step else None for step in _steps(transform)]
        if len(names) == 1 and names[0] in _SUPPORTS:
            return lambda sites: _SUPPORTS[names[0]]
        if names in (["ordered"], ["log", "ordered"]) and _steps(transform)[-1].ascending:
            is_positive = len(names) == 2 or transform.positive
            ordered = (
                constraints.positive_ordered_vector if is_positive else constraints.ordered_vector
            )
            return lambda sites: ordered
        if names == ["interval"]:
            lower, upper = map(self._value, _bounds(transform, variable))
            return lambda sites: _between(lower(sites), upper(sites))
        raise ValueError(
            f"Expected a variable whose support is known; got {self._name!r} with the transform "
            f"{transform.name!r}. Reparameterise it, or fit the model as usual and release draws "
            "with EnergyMechanism."
        )


def _steps(transform: Any) -> list[Any]:
    return list(getattr(transform, "transform_list", [transform]))


def _confines(transform: Any, variable: Any) -> bool:
    """Whether a user's transform may keep the variable out of part of its family's support."""
    if transform is None or transform.name == "zerosum":
        return False
    with pm.Model(model=None) as scratch, warnings.catch_warnings(action="ignore"):
        copy = scratch.register_rv(variable.owner.clone().outputs[variable.index], "copy")
    default = scratch.rvs_to_transforms[copy]
    if default is None:
        return True
    if transform.name == default.name == "interval":
        bounds = (_bounds(each, variable) for each in (transform, default))
        return not equal_computations(*bounds)
    return transform.name != default.name and {transform.name, default.name} != _ONTO_POSITIVE


def _bounds(interval: Any, variable: Any) -> list[Any]:
    lower, upper = interval.args_fn(*variable.owner.inputs)
    ends = -np.inf if lower is None else lower, np.inf if upper is None else upper
    return [pm.math.as_tensor(end) for end in ends]


def _between(lower: Any, upper: Any) -> constraints.Constraint:
    if families.is_infinite(upper):
        return constraints.real if families.is_infinite(lower) else constraints.greater_than(lower)
    if families.is_infinite(lower):
        return constraints.less_than(upper)
    return constraints.interval(lower, upper)


def _expanded(law: Distribution, shape: tuple[int, ...]) -> Distribution:
    return law.expand(shape[: len(shape) - law.event_dim])
