"""One client's model as a joint law of its own sites and its outcomes, given the shared sites.

Continuous sites are handled as flat, unconstrained vectors, which the code calls *free*.
"""

import math
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro import handlers
from numpyro.distributions import biject_to, constraints
from numpyro.distributions.transforms import Transform

from privsample_ppl.bayes.padding import without_padding
from privsample_ppl.bayes.program import Program, Site
from privsample_ppl.bayes.space import Shapes, join, split
from privsample_ppl.clients.in_jax.densities import log_density
from privsample_ppl.clients.in_jax.supports import support_of
from privsample_ppl.compiling.packing import parts

MAX_LEVELS = 64  # of one discrete own site. One with no upper bound is cut off there.

Arrays = Mapping[str, Any]
Constants = tuple[tuple[str, Hashable], ...]  # arguments that the model needs as Python values


class OwnValues(NamedTuple):
    """A client's own sites: the continuous ones unconstrained, and the discrete ones."""

    free: Array
    discrete: Array


@dataclass(frozen=True)
class Layout:
    """The sites of a client whose covariates have given shapes.

    Attributes:
        constants: The covariates that are not arrays.
        shared: The shape of each shared site's value.
        shared_free: The same, unconstrained.
        shared_supports: The kind of each one's support, such as "simplex".
        own_free: The unconstrained shape of each continuous own site.
        discrete: The shape of each discrete own site.
        levels: For each discrete number, its lowest value and how many values it can take.
        outcomes: The shape of each observed site's value.
        outcome_types: The dtype of each.
        terms: The shape of each site's array of log-densities.
        row_axes: For padded rows, the axis of each observed site's terms along which they lie.
    """

    constants: Constants
    shared: Shapes
    shared_free: Shapes
    shared_supports: tuple[str, ...]
    own_free: Shapes
    discrete: Shapes
    levels: tuple[tuple[int, int], ...]
    outcomes: Shapes
    outcome_types: tuple[np.dtype, ...]
    terms: Shapes
    row_axes: tuple[tuple[str, int], ...] = ()


@dataclass(frozen=True, eq=False)
class JointModel:
    """The model function, and the part that each site plays. It holds no client's data."""

    model: Callable[..., Any]
    shared: tuple[str, ...]
    observed: tuple[str, ...]

    def layout(self, covariates: Arrays, constants: Constants) -> Layout:
        """Trace the model, without computing anything."""
        found: list[Layout] = []

        def trace(covariates: Arrays, key: Array) -> None:
            run = self._run(covariates, constants, {}, {}, key)
            self._check_sites(run.latent, run.observed)
            found.append(self._describe(run.latent, constants))

        jax.eval_shape(trace, covariates, jax.random.key(0))
        return found[0]

    def simulate(
        self, layout: Layout, shared: Array, covariates: Arrays, key: Array
    ) -> tuple[OwnValues, dict[str, Array]]:
        """Draw a client's own sites and its outcomes."""
        free = split(layout.shared_free, shared)
        sites = self._run(covariates, layout.constants, free, {}, key).latent
        own = {
            name: _transform(sites[name]).inv(sites[name]["value"]) for name, _ in layout.own_free
        }
        discrete = {name: sites[name]["value"] for name, _ in layout.discrete}
        values = OwnValues(
            _flat(layout.own_free, own), _flat(layout.discrete, discrete).astype(int)
        )
        return values, {name: sites[name]["value"] for name in self.observed}

    def log_terms(
        self, layout: Layout, shared: Array, covariates: Arrays, own: OwnValues, outcomes: Arrays
    ) -> dict[str, Array]:
        """The log-densities of the own and observed sites. Own ones include their Jacobians."""
        own_free = split(layout.own_free, own.free)
        free = split(layout.shared_free, shared) | own_free
        values = {**split(layout.discrete, own.discrete), **outcomes}
        sites = self._run(covariates, layout.constants, free, values).latent
        terms = {name: _log_terms(sites[name]) for name in sites if name not in self.shared}
        for name, value in own_free.items():
            terms[f"Jacobian of {name}"] = _log_jacobian(sites[name], value)
        return terms

    def log_joint(
        self,
        layout: Layout,
        shared: Array,
        covariates: Arrays,
        own: OwnValues,
        outcomes: Arrays,
        padding: Array,
    ) -> Array:
        """The log-density of own sites and outcomes, without the last `padding` rows' outcomes."""
        terms = self.log_terms(layout, shared, covariates, own, outcomes)
        terms = without_padding(terms, layout.row_axes, padding)
        return sum((jnp.sum(term) for term in terms.values()), jnp.zeros(()))

    def log_prior(self, layout: Layout, shared: Array, covariates: Arrays, key: Array) -> Array:
        """The prior log-density of the unconstrained shared sites."""
        free = split(layout.shared_free, shared)
        sites = self._run(covariates, layout.constants, free, {}, key).latent
        terms = [_log_terms(sites[name]) for name in free]
        terms += [_log_jacobian(sites[name], value) for name, value in free.items()]
        return sum((jnp.sum(term) for term in terms), jnp.zeros(()))

    def draw_shared(self, layout: Layout, covariates: Arrays, key: Array) -> Array:
        """A draw of the unconstrained shared sites from their prior."""
        sites = self._run(covariates, layout.constants, {}, {}, key).latent
        return self.unconstrain(
            layout, {name: sites[name]["value"] for name in self.shared}, covariates
        )

    def constrain(self, layout: Layout, shared: Array, covariates: Arrays) -> dict[str, Array]:
        """The shared sites by name, as the model sees them."""
        free = split(layout.shared_free, shared)
        sites = self._run(covariates, layout.constants, free, {}, jax.random.key(0)).latent
        return {name: sites[name]["value"] for name in self.shared}

    def unconstrain(self, layout: Layout, values: Arrays, covariates: Arrays) -> Array:
        """The inverse of `constrain`."""
        sites = self._run(covariates, layout.constants, {}, values, jax.random.key(0)).latent
        free = {name: _transform(sites[name]).inv(values[name]) for name in self.shared}
        return join(layout.shared_free, free)

    def read_outcomes(self, arguments: Arrays, constants: Constants) -> dict[str, Array]:
        """What the model observes at each observed site, given all of a client's arguments."""
        sites = self._run(arguments, constants, {}, {}, jax.random.key(0)).observed
        if set(sites) != set(self.observed):
            raise ValueError(
                f"Expected data at the sites {list(self.observed)}; got data at {list(sites)}."
            )
        return {name: site["value"] for name, site in sites.items()}

    def log_terms_at(
        self, arguments: Arrays, constants: Constants, outcomes: Arrays
    ) -> list[Array]:
        """All log-densities, given all of a client's arguments, but with these observed values."""
        values = {name: jnp.asarray(value) for name, value in outcomes.items()}
        overridden = replace(self, model=handlers.substitute(self.model, data=values))
        run = overridden._run(arguments, constants, {}, {}, jax.random.key(0))
        return [_log_terms(site) for site in (*run.latent.values(), *run.observed.values())]

    def _run(
        self,
        arguments: Arrays,
        constants: Constants,
        free: Arrays,
        values: Arrays,
        key: Array | None = None,
    ) -> Any:
        """Run with these unconstrained and plain values. Other sites are drawn with `key`."""

        def choose(site: Site) -> Array | None:
            if site["name"] not in free:
                return values.get(site["name"])
            value = free[site["name"]]
            step = (site["infer"] or {}).get("_scan_current_index")
            return _transform(site)(value if step is None else value[step])

        program = Program(self.model, kwargs={**arguments, **dict(constants)})
        with numpyro.validation_enabled(False):
            return program.run(choose, key)

    def _check_sites(self, drawn: Mapping[str, Site], fixed: Mapping[str, Site]) -> None:
        for name in (*self.shared, *self.observed):
            if name not in drawn and name not in fixed:
                raise ValueError(
                    f"Expected names of the model's sample sites, {[*drawn, *fixed]}; got {name!r}."
                )
        for name, site in fixed.items():
            if any(isinstance(part, dist.Unit) for part in parts(site["fn"])):
                raise ValueError(
                    f"Expected a model that can be simulated; got the factor {name!r}. Write it "
                    "as a sample site, whose distribution can be drawn from."
                )
            raise ValueError(
                f"Expected a model that draws every site when it is given covariates alone; got "
                f"data at {name!r}. Leave outcomes out of the stand-ins, and let them default to "
                "None."
            )
        for name, site in drawn.items():
            if site["scale"] is not None:
                raise ValueError(
                    f"Expected a model that can be simulated; got a scale at {name!r}, whose "
                    "density is then not that of its draws. Remove `handlers.scale`."
                )
            if name in self.shared and site["fn"].support.is_discrete:
                raise ValueError(
                    f"Expected continuous shared sites; got the discrete site {name!r}. Run a "
                    "study for each of its values, or make it one of a client's own sites."
                )

    def _describe(self, sites: Mapping[str, Site], constants: Constants) -> Layout:
        def shapes(names: Any) -> Shapes:
            return tuple((name, jnp.shape(sites[name]["value"])) for name in names)

        def free_shapes(names: Any) -> Shapes:
            return tuple(
                (name, tuple(_transform(sites[name]).inverse_shape(shape)))
                for name, shape in shapes(names)
            )

        own = [name for name in sites if name not in (*self.shared, *self.observed)]
        discrete = [name for name in own if sites[name]["fn"].support.is_discrete]
        levels = []
        for name, shape in shapes(discrete):
            levels += [_levels(sites[name])] * math.prod(shape)
        return Layout(
            constants=constants,
            shared=shapes(self.shared),
            shared_free=free_shapes(self.shared),
            shared_supports=tuple(_kind_of_support(sites[name]) for name in self.shared),
            own_free=free_shapes(name for name in own if name not in discrete),
            discrete=shapes(discrete),
            levels=tuple(levels),
            outcomes=shapes(self.observed),
            outcome_types=tuple(jnp.result_type(sites[name]["value"]) for name in self.observed),
            terms=tuple((name, _log_terms(sites[name]).shape) for name in self.observed),
        )


def depends_on(function: Callable[[Any], Any], argument: Any) -> bool:
    """Whether the result of `function` is computed from its argument. Nothing is compiled."""
    if not jax.tree.leaves(argument):
        return False
    is_traced = []

    def traced(argument: Any) -> Any:
        result = function(argument)
        is_traced.append(True)
        return result

    def batched(argument: Any) -> Any:
        # `out_axes=None` refuses a result that varies along the mapped axis.
        return jax.vmap(traced, out_axes=None)(jax.tree.map(lambda leaf: leaf[None], argument))

    try:
        jax.eval_shape(batched, argument)
    except ValueError:
        if not is_traced:
            raise
        return True
    return False


def _flat(shapes: Shapes, sites: Arrays) -> Array:
    return join(shapes, sites) if shapes else jnp.zeros(0)


def _transform(site: Site) -> Transform:
    support = support_of(site["fn"])
    try:
        return biject_to(support)
    except NotImplementedError:
        raise ValueError(
            f"Expected sites that NumPyro can unconstrain; got {site['name']!r} on {support}. "
            "Reparameterise it with numpyro.handlers.reparam."
        ) from None


def _log_jacobian(site: Site, free: Array) -> Array:
    return jnp.asarray(_transform(site).log_abs_det_jacobian(free, site["value"]))


def _log_terms(site: Site) -> Array:
    """A site's log-densities, with an entry for each of its independent parts."""
    distribution, value = site["fn"], jnp.asarray(site["value"])
    while type(distribution) is dist.Independent:
        distribution = distribution.base_dist
    if any(isinstance(part, dist.MaskedDistribution) for part in parts(distribution)):
        return distribution.log_prob(value)  # Masked rows may hold anything.
    return log_density(distribution, value)


def _entry_support(site: Site) -> constraints.Constraint:
    support = site["fn"].support
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    return support


def _kind_of_support(site: Site) -> str:
    """A word that does not change with NumPyro's version, since stored rounds hold it."""
    support = _entry_support(site)
    kinds = {
        "simplex": type(constraints.simplex),
        "correlation Cholesky": type(constraints.corr_cholesky),
        "interval": constraints.interval,
        "bounded below": constraints.greater_than,
        "bounded above": constraints.less_than,
        "real": type(constraints.real),
    }
    return next((word for word, kind in kinds.items() if isinstance(support, kind)), "other")


def _levels(site: Site) -> tuple[int, int]:
    """The lowest value of a discrete site, and the number of values that are summed over."""
    support = _entry_support(site)
    if support.event_dim:
        raise ValueError(
            f"Expected discrete own sites whose entries each have a range of their own; got "
            f"{site['name']!r} on {support}. Write it with Categorical or Binomial sites."
        )
    if isinstance(support, type(constraints.boolean)):
        return 0, 2
    lower, upper = getattr(support, "lower_bound", 0), getattr(support, "upper_bound", None)
    lowest = 0 if isinstance(lower, jax.core.Tracer) else int(np.min(lower))
    if upper is None or isinstance(upper, jax.core.Tracer):
        return lowest, MAX_LEVELS
    return lowest, int(np.max(upper)) - lowest + 1
