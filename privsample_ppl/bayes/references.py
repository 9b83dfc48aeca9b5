"""References over a model's latent sites. They are built from public arguments alone."""

import math
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from numpyro.distributions import Distribution
from numpyro.infer import MCMC, NUTS

from privsample_ppl.bayes.latent_sites import Latent
from privsample_ppl.bayes.program import Program
from privsample_ppl.bayes.space import Shapes, SiteSpace, join, size, split
from privsample_ppl.clients.in_jax.densities import log_product
from privsample_ppl.compiling.chunks import block_size
from privsample_ppl.compiling.tracing import at_once

_TRIAL_DRAWS = 2**14


class _OverSites(Distribution):
    pytree_data_fields = ("_support",)
    pytree_aux_fields: tuple[str, ...] = ("_program",)

    def __init__(self, program: Program, shapes: Shapes, latent: dict[str, Latent]) -> None:
        self._program = program
        self._support = SiteSpace(shapes, {name: site.support for name, site in latent.items()})
        super().__init__(event_shape=(size(shapes),), validate_args=False)

    def _log_density(self, value: Array, likelihood: bool) -> Array:
        def at(sites: dict[str, Array]) -> Array:
            return log_product(self._program.log_densities(sites)[: 1 + likelihood])

        points = jnp.reshape(value, (-1, *self.event_shape))
        return jax.vmap(at)(split(self.support.shapes, points)).reshape(jnp.shape(value)[:-1])


class Prior(_OverSites):
    """The product of the latent sites' own distributions, which is drawn one site at a time.

    Observed sites and factors are left out of the draws and of the density alike.

    Attributes:
        mark: For a model's own prior, a number that its posteriors carry too.
    """

    pytree_aux_fields = ("has_exact_sampler", "singular_part", "mismatch", "unreached_mass", "mark")

    def __init__(
        self, program: Program, shapes: Shapes, latent: dict[str, Latent], mark: int | None = None
    ) -> None:
        self.mark = mark
        remedy = "Give that site a proper prior, or name another one in `Model.reference`."
        for name, site in latent.items():
            if site.flaw:
                raise ValueError(
                    f"Expected a proper reference; got that the distribution of {name!r} "
                    f"{site.flaw}. {remedy}"
                )
        try:
            jax.eval_shape(program.draw, jax.random.key(0))
        except NotImplementedError:
            raise ValueError(
                f"Expected a reference that can be sampled; got a site without `sample`. {remedy}"
            ) from None
        self.has_exact_sampler = all(site.exact for site in latent.values())
        self.singular_part = next(filter(None, (site.singular for site in latent.values())), None)
        self.mismatch = next(filter(None, (site.mismatch for site in latent.values())), None)
        self.unreached_mass = max(site.unreached_mass for site in latent.values())
        super().__init__(replace(program, rebuilds=not self.mismatch), shapes, latent)

    def log_prob(self, value: Array) -> Array:
        return self._log_density(value, likelihood=False)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        sites = jax.vmap(self._program.draw)(jax.random.split(key, math.prod(sample_shape)))
        return join(self.support.shapes, sites).reshape(self.shape(sample_shape))


class PublicPosterior(_OverSites):
    """The posterior given public data. Its `log_prob` is unnormalised.

    Attributes:
        pool: Its draws, one a row. `sample` picks among them, with replacement.
        has_own_chain: Whether this process ran NUTS for them, so that another may hold others.
    """

    has_exact_sampler = False
    pytree_data_fields = ("pool",)
    pytree_aux_fields = ("has_own_chain",)
    pool: Array
    has_own_chain: bool

    def log_prob(self, value: Array) -> Array:
        return self._log_density(value, likelihood=True)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        return jnp.asarray(self.pool)[jax.random.randint(key, sample_shape, 0, len(self.pool))]


def check_inside(reference: Prior, latent: dict[str, Latent]) -> None:
    """Refuse a reference whose draws leave the support that the model gives a site."""
    count = block_size(reference, _TRIAL_DRAWS)
    with at_once(reference):
        draws = jax.jit(lambda key: reference.sample(key, (count,)))(jax.random.key(0))
        for name, values in split(reference.support.shapes, draws).items():
            own, wanted = reference.support.supports[name], latent[name].support
            # A draw that rounding has put outside its own support is no fault of the choice.
            possible, inside = (
                np.reshape(each(values), (count, -1)).all(1) for each in (own, wanted)
            )
            if (possible & ~inside).any():
                raise ValueError(
                    f"Expected a reference for {name!r} on {wanted}; got one on {own}, of whose "
                    f"draws {np.mean(~inside):.2%} lie outside. Truncate or transform it, as "
                    "dist.TransformedDistribution(base, biject_to(support)) does."
                )


def run_nuts(target: Distribution, num_warmup: int, num_samples: int, seed: int) -> Array:
    """The draws of one chain, in order."""
    kernel = NUTS(lambda: numpyro.sample("point", target))
    chain = MCMC(kernel, num_warmup=num_warmup, num_samples=num_samples, progress_bar=False)
    chain.run(jax.random.key(seed))
    return chain.get_samples()["point"]
