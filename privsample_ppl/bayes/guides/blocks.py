"""What AutoGuides and hand-written guides share: one run of a guide, and what is made of it."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from numpyro import handlers
from numpyro.distributions import Distribution

from privsample_ppl.bayes.latent_sites import Latent
from privsample_ppl.bayes.program import Site
from privsample_ppl.bayes.space import Shapes, split
from privsample_ppl.compiling.freezing import USERS_CODE
from privsample_ppl.compiling.packing import parts

Arguments = tuple[tuple[Any, ...], Mapping[str, Any]]


class Block(NamedTuple):
    """A guide's joint distribution of some of the model's sites.

    Attributes:
        shapes: Those sites.
        draw: From a key to one draw of each.
        law: Their distribution as one flat vector, or None if it has no known density.
        unfit_as_reference: Why it may serve only as a client, or None.
    """

    shapes: Shapes
    draw: Callable[[Array], dict[str, Array]]
    law: Distribution | None = None
    unfit_as_reference: str | None = None

    @classmethod
    def of(cls, law: Distribution, unfit_as_reference: str | None = None) -> "Block":
        """The block of a distribution whose support is a `SiteSpace`."""
        shapes = law.support.shapes
        return cls(shapes, lambda key: split(shapes, law.sample(key)), law, unfit_as_reference)


class GuideCall(NamedTuple):
    """A guide with its fitted parameters and its arguments."""

    guide: Callable[..., Any]
    params: Mapping[str, Any]
    arguments: Arguments

    def trace(self, key: Array) -> dict[str, Site]:
        """The sites of one run, hidden from any model that this runs inside."""
        args, kwargs = self.arguments
        with USERS_CODE, handlers.block(), handlers.trace() as sites, handlers.seed(rng_seed=key):
            handlers.substitute(self.guide, substitute_fn=self.fitted_value)(*args, **kwargs)
        return sites

    def fitted_value(self, site: Site) -> Any:
        """The value of a parameter. Left to itself, a missing one would take its initial value."""
        if site["type"] != "param":
            return None
        if site["name"] not in self.params:
            raise ValueError(
                f"Expected params to hold the guide's parameter {site['name']!r}; got "
                f"{list(self.params)!r:.200}. Pass the `params` of the SVI run of this guide."
            )
        return self.params[site["name"]]

    def draw(self, shapes: Shapes, key: Array) -> dict[str, Array]:
        """One draw of these sites."""
        sites = self.trace(key)
        return {name: sites[name]["value"] for name, _ in shapes}

    def without_density(self, shapes: Shapes) -> Block:
        """The block of these sites, known only by its draws."""
        return Block(shapes, functools.partial(self.draw, shapes))


class GuideOutline(NamedTuple):
    """A guide's sample sites and their shapes, in the order in which it reaches them.

    Attributes:
        shapes: The model's sites that it gives.
        drawn: The sites that it draws at random, the auxiliary ones included.
        computed: The model's sites that it computes, and gives as a `Delta`.
    """

    shapes: Shapes
    drawn: list[str]
    computed: list[str]


def outline_of(call: GuideCall, latent: dict[str, Latent]) -> GuideOutline:
    """Run the guide on shapes alone, and refuse it if they are not the model's."""
    shapes, drawn, computed = {}, [], []

    def run(key: Array) -> None:
        for name, site in call.trace(key).items():
            if site["type"] != "sample" or site["is_observed"]:
                continue
            if name in latent:
                shapes[name] = jnp.shape(site["value"])
            if not is_delta(site):
                drawn.append(name)
            elif name in latent:
                computed.append(name)

    jax.eval_shape(run, jax.random.key(0))
    for name, shape in shapes.items():
        if shape != latent[name].shape:
            raise ValueError(
                f"Expected the guide's site {name!r} to have the model's shape "
                f"{latent[name].shape}; got {shape}. A released shape must be public: give Model "
                "arguments of the shapes that the guide was fitted to, if those are public."
            )
    return GuideOutline(tuple(shapes.items()), drawn, computed)


def is_delta(site: Site) -> bool:
    """Whether this is a sample site with only one possible value."""
    return site["type"] == "sample" and any(
        isinstance(part, dist.Delta) for part in parts(site["fn"])
    )
