"""The front door for NumPyro models: what is public about one, and the clients made from it."""

import copy
import uuid
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from numpy.typing import ArrayLike, NDArray
from numpyro.distributions import Distribution
from numpyro.util import is_prng_key

from privsample_ppl.bayes import space
from privsample_ppl.bayes.clients import ClientMaker
from privsample_ppl.bayes.guides.fitted import fitted_guide
from privsample_ppl.bayes.latent_sites import check_client, survey
from privsample_ppl.bayes.program import Program
from privsample_ppl.bayes.references import Prior, PublicPosterior, check_inside, run_nuts
from privsample_ppl.clients.in_jax.intake import checked_pool
from privsample_ppl.compiling.tracing import is_concrete
from privsample_ppl.errors import whole_number
from privsample_ppl.mechanisms import Release
from privsample_ppl.pools.sizes import MAX_POOL_SIZE
from privsample_ppl.progress import status

Draws = Release | ArrayLike | Mapping[str, ArrayLike]


class Model:
    """A NumPyro model with public arguments, which fix its latent sites and their priors.

    Mechanisms see the latent sites as one flat vector. This object never keeps private data.

    Args:
        model: The model function. It is public too, so it must not close over private data.
        *args: Public arguments: public data, or stand-ins with any number of rows.
        observed: The names of sites that hold data, where the public arguments leave them None.
        **kwargs: More public arguments.
    """

    @status("Reading the model")
    def __init__(
        self, model: Callable[..., Any], /, *args: Any, observed: Iterable[str] = (), **kwargs: Any
    ) -> None:
        if not callable(model) or isinstance(model, Distribution):
            raise TypeError(f"Expected a NumPyro model function; got {type(model).__name__}.")
        names = [observed] if isinstance(observed, str) else list(observed)
        if not all(isinstance(name, str) for name in names):
            raise TypeError(
                "Expected `observed` to list names of sites; got other values. "
                "If it is an argument of your model, pass it by position."
            )
        # A copy, since the caller may go on to fill these arrays with private data.
        self._program = Program(model, *copy.deepcopy((args, kwargs)), frozenset(names))
        try:
            self._survey = survey(self._program)
        except (AttributeError, TypeError) as error:
            error.add_note("The model must run on its public arguments alone; stand-ins will do.")
            raise
        for name in names:
            if name not in [*self._survey.observed, *self._survey.missing]:
                raise ValueError(
                    f"Expected `observed` to name sample sites of the model; got {name!r}."
                )
        self._mark = uuid.uuid4().int
        self._shapes = tuple((name, site.shape) for name, site in self._survey.latent.items())
        if space.size(self._shapes) == 0:
            raise ValueError(
                "Expected a model with a latent site; got none, so there is nothing to release. "
                "Add a numpyro.sample statement without `obs`."
            )
        self._posteriors = ClientMaker(self._program, self._survey, self._mark)
        self._likelihoods = ClientMaker(self._program, self._survey, None)

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape of each released site, in the order of the flat vector."""
        return dict(self._shapes)

    def prior(self) -> Distribution:
        """The prior of the latent sites, as a reference. Factors are no part of it."""
        return Prior(self._program, self._shapes, self._survey.latent, self._mark)

    def reference(self, sites: Mapping[str, Distribution] | Callable[[], Any]) -> Distribution:
        """Another public distribution over the same sites, as a reference.

        Args:
            sites: A distribution for each latent site, or a NumPyro model without arguments
                that samples them. One whose draws leave a site's support is refused.
        """
        program = Program(self._independent(sites) if isinstance(sites, Mapping) else sites)
        if not callable(program.model) or isinstance(sites, Distribution):
            raise TypeError(
                "Expected a dict with a distribution for each site, or a model function; "
                f"got {type(sites).__name__}."
            )
        latent = survey(program).latent
        shapes = {name: site.shape for name, site in latent.items()}
        if shapes != self.shapes:
            raise ValueError(f"Expected a reference over the sites {self.shapes}; got {shapes}.")
        for name, site in self._survey.latent.items():
            if latent[name].dimension != site.dimension:
                raise ValueError(
                    f"Expected a reference for {name!r} on {site.support}; got one on "
                    f"{latent[name].support}. Their densities cannot be compared."
                )
        reference = Prior(program, self._shapes, latent)
        check_inside(reference, self._survey.latent)
        return reference

    @status("Sampling the public posterior")
    def public_posterior(
        self,
        *,
        num_warmup: int = 500,
        num_samples: int = 4096,
        seed: int = 0,
        pool: Draws | None = None,
    ) -> Distribution:
        """The posterior given the public arguments, as a reference for the pool method.

        One NUTS chain draws its attribute `pool`. The guarantee holds however poor that is.

        Args:
            num_warmup: The chain's warm-up steps.
            num_samples: The number of draws in the pool.
            seed: The chain's seed. It need not be secret.
            pool: Draws that you have already, as flat rows or by site. No chain runs then.
        """
        if self._survey.missing or not self._survey.observed:
            raise ValueError(
                "Expected public data at every observed site; got none at "
                f"{self._survey.missing or 'any site'}. Pass them to Model, or use `prior`."
            )
        reference = PublicPosterior(self._program, self._shapes, self._survey.latent)
        reference.has_own_chain = pool is None
        if pool is None:
            pool = run_nuts(
                reference,
                whole_number("num_warmup", num_warmup, 0),
                whole_number("num_samples", num_samples, 1, MAX_POOL_SIZE),
                whole_number("seed", seed, 0, 2**32 - 1),
            )
        reference.pool = jnp.array(checked_pool(self._flat(pool), reference))
        return reference

    def posterior(self, /, *args: Any, **kwargs: Any) -> Distribution:
        """The posterior given these private arguments, as a client. It reveals them."""
        return self._client(args, kwargs, self._posteriors)

    def likelihood(self, /, *args: Any, **kwargs: Any) -> Distribution:
        """The reference updated with these private arguments, as a client. It reveals them.

        Against a public posterior, this is the posterior given both sets of data.
        """
        return self._client(args, kwargs, self._likelihoods)

    def from_guide(
        self, guide: Callable[..., Any], params: Mapping[str, Any], *args: Any, **kwargs: Any
    ) -> Any:
        """A fitted guide over this model's sites, as a client or as a reference.

        It is a NumPyro distribution. For a guide without a density, such as `AutoDAIS`, it is
        `Samples`, which serve `EnergyMechanism`. A reference must have been fitted to public data.

        Args:
            guide: The AutoGuide or function that was given to `SVI`.
            params: Its fitted parameters, such as `svi.run(...).params`.
            *args: The arguments that it was fitted to, if it computes with them.
            **kwargs: More of those arguments.
        """
        return fitted_guide(guide, params, (args, kwargs), self._program, self._survey.latent)

    def sites(self, draws: Draws) -> dict[str, NDArray]:
        """A release, or flat points with any leading axes, as a dict in constrained space."""
        points = self._flat(draws)
        return space.split(self._shapes, np.array(points) if is_concrete(points) else points)

    def predictive(self, key: Array, draws: Draws, /, *args: Any, **kwargs: Any) -> dict[str, Any]:
        """New data and the deterministic sites, for each released draw. It spends no budget.

        Args:
            key: A JAX random key. It need not be secret.
            draws: A release, flat points, or a dict of sites.
            *args: Public arguments of the model. Without any, those given to `Model` serve.
            **kwargs: More public arguments.
        """
        if not is_prng_key(key):
            raise TypeError(f"Expected a key such as jax.random.key(0); got {type(key).__name__}.")
        program = self._program
        if args or kwargs:
            program = replace(program, args=args, kwargs=kwargs)
        points = jnp.asarray(self._flat(draws), float)
        rows = points.reshape(-1, points.shape[-1])
        keys = jax.random.split(key, len(rows))
        sites = jax.vmap(program.predict)(keys, space.split(self._shapes, rows))
        return {
            name: (np.array(value) if is_concrete(value) else value).reshape(
                points.shape[:-1] + value.shape[1:]
            )
            for name, value in sites.items()
        }

    @status("Checking the client")
    def _client(self, args: Any, kwargs: Any, make: ClientMaker) -> Distribution:
        private = replace(self._program, args=args, kwargs=kwargs)
        check_client(self._survey, private)
        return make(private)

    def _flat(self, draws: Draws) -> Any:
        if isinstance(draws, Mapping):
            got = {name: np.shape(draws[name]) for name in self.shapes if name in draws}
            leading = {got[name][: len(got[name]) - len(self.shapes[name])] for name in got}
            if not any(got == {n: axes + s for n, s in self._shapes} for axes in leading):
                raise ValueError(
                    f"Expected the sites {self.shapes}, with the same leading axes; got {got}."
                )
            draws = space.join(self._shapes, draws)
        draws = draws.value if isinstance(draws, Release) else draws
        points = np.asarray(draws) if is_concrete(draws) else jnp.asarray(draws)
        if points.shape[-1:] != (space.size(self._shapes),):
            raise ValueError(
                f"Expected points with the {space.size(self._shapes)} coordinates of the sites "
                f"{self.shapes} on their last axis; got shape {points.shape}."
            )
        return points

    def _independent(self, sites: Mapping[str, Distribution]) -> Callable[[], None]:
        """A model of independent sites, each broadcast to its shape where that is possible."""
        expanded = dict(sites)
        for name, site in sites.items():
            if not isinstance(site, Distribution):
                raise TypeError(
                    f"Expected a NumPyro distribution for {name!r}; got {type(site).__name__}."
                )
            shape = self.shapes.get(name, ())
            if not site.batch_shape:
                expanded[name] = site.expand(shape[: max(0, len(shape) - site.event_dim)])

        def model() -> None:
            for name, site in expanded.items():
                numpyro.sample(name, site)

        return model

    def __repr__(self) -> str:
        return f"Model({self.shapes}; public)"
