"""A NumPyro model bound to its arguments: its draws and its densities."""

from collections.abc import Callable, Mapping
from contextlib import nullcontext
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro import handlers

from privsample_ppl.clients.in_jax.densities import log_density, log_product
from privsample_ppl.clients.in_jax.rebuilding import rebuilt
from privsample_ppl.compiling.freezing import USERS_CODE
from privsample_ppl.compiling.packing import parts
from privsample_ppl.compiling.tracing import in_x64

Site = dict[str, Any]


class SampleSites(NamedTuple):
    """The sample sites of one run. Factors count as observed."""

    latent: dict[str, Site]
    observed: dict[str, Site]
    missing: list[str]  # sites that are declared to hold data, and were given none


@dataclass(frozen=True, eq=False)
class Program:
    """`model(*args, **kwargs)`, in which the sites named in `data_sites` are never latent.

    With `rebuilds`, a run in float64 first rebuilds the distribution of each latent site, which
    may have been made outside the model or from float32 arrays. A reference needs that.
    """

    model: Callable[..., Any]
    args: tuple[Any, ...] = ()
    kwargs: Mapping[str, Any] = field(default_factory=dict)
    data_sites: frozenset[str] = frozenset()
    rebuilds: bool = False

    def run(self, choose: Callable[[Site], Any], key: Array | None = None) -> SampleSites:
        """Run with `choose(site)` at each latent site. Where that is None, draw with `key`."""
        latent, missing = set(), []

        def fill(site: Site) -> Any:
            if site["type"] == "plate" and site["value"] is None:
                raise ValueError(
                    f"Expected plates that use all their rows; got subsample_size in "
                    f"{site['name']!r}, which makes the density random. Remove it."
                )
            if site["type"] != "sample" or site["value"] is not None:
                return None
            if site["name"] in self.data_sites:
                missing.append(site["name"])
                return site["fn"].support.feasible_like(jnp.zeros(shape_of(site)))
            latent.add(site["name"])
            if self.rebuilds and in_x64():
                site["fn"] = rebuilt(site["fn"])
            return choose(site)

        # A model that asks for a key of its own gets a fixed one, so draws and densities agree.
        model = handlers.seed(self.model, 0, hide_types=["sample", "plate", "control_flow"])
        # Rebuilt sites are not validated, and validating the others would compile in float64.
        is_rebuilt = self.rebuilds and in_x64()
        with USERS_CODE, numpyro.validation_enabled(False) if is_rebuilt else nullcontext():
            sites = self._trace(model, fill, key)
        samples = {name: site for name, site in sites.items() if site["type"] == "sample"}
        return SampleSites(
            {name: site for name, site in samples.items() if name in latent},
            {name: site for name, site in samples.items() if name not in {*latent, *missing}},
            missing,
        )

    def draw(self, key: Array) -> dict[str, Array]:
        """Each latent site from its own distribution, given the sites before it."""
        return {name: site["value"] for name, site in self.run(lambda _: None, key).latent.items()}

    def log_densities(self, values: Mapping[str, Array]) -> tuple[Array, Array]:
        """The log-prior and the log-likelihood: sums over the latent and the observed sites."""
        latent, observed, _ = self.run(lambda site: values[site["name"]])
        log_prior = log_product([log_term(site) for site in latent.values()])
        return log_prior, log_product([log_term(site) for site in observed.values()])

    def predict(self, key: Array, values: Mapping[str, Array]) -> dict[str, Array]:
        """The deterministic sites, and a new draw of every sample site that is not in `values`."""

        def fill(site: Site) -> Any:
            if site["type"] != "sample" or _is_factor(site):
                return None
            if site["name"] in values:
                return values[site["name"]]
            return site["fn"].sample(numpyro.prng_key(), site["kwargs"]["sample_shape"])

        return {
            name: site["value"]
            for name, site in self._trace(self.model, fill, key).items()
            if site["type"] == "deterministic"
            or (site["type"] == "sample" and name not in values and not _is_factor(site))
        }

    def _trace(
        self, model: Callable[..., Any], fill: Callable[[Site], Any], key: Array | None
    ) -> dict[str, Site]:
        # The block hides these sites from any model that this one runs inside.
        with USERS_CODE, handlers.block(), handlers.trace() as sites, handlers.seed(rng_seed=key):
            handlers.substitute(model, substitute_fn=fill)(*self.args, **self.kwargs)
        return sites


def shape_of(site: Site) -> tuple[int, ...]:
    """The shape of a draw at a sample site."""
    return site["fn"].shape(site["kwargs"]["sample_shape"])


def log_terms(site: Site) -> Array:
    """What each element of a sample site adds to the model's log-density."""
    distribution, value = site["fn"], jnp.asarray(site["value"])
    if any(isinstance(part, dist.MaskedDistribution) for part in parts(distribution)):
        terms = distribution.log_prob(value)  # Masked rows may hold anything.
    elif type(distribution) is dist.Independent and site["scale"] is None:
        terms = log_density(distribution.base_dist, value)  # Its event may be the rows.
    else:
        terms = log_density(distribution, value)
    return jnp.asarray(terms if site["scale"] is None else site["scale"] * terms)


def log_term(site: Site) -> Array:
    """What a sample site adds to the model's log-density."""
    return log_terms(site).sum(dtype=float)


def _is_factor(site: Site) -> bool:
    return any(isinstance(part, dist.Unit) for part in parts(site["fn"]))
