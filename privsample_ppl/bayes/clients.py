"""A model with private arguments, as a client."""

import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.tree_util import Partial
from numpyro.distributions import constraints

from privsample_ppl.bayes.arguments import Arguments
from privsample_ppl.bayes.latent_sites import SiteSurvey
from privsample_ppl.bayes.padded_arguments import PaddedArguments, padded
from privsample_ppl.bayes.padding import without_padding
from privsample_ppl.bayes.program import Program, log_term, log_terms
from privsample_ppl.bayes.space import Shapes, size, split
from privsample_ppl.clients.in_jax.densities import log_product
from privsample_ppl.clients.in_jax.snapshots import LogDensity
from privsample_ppl.clients.in_jax.supports import is_real
from privsample_ppl.compiling.packing import PublicClient

_MAX_STAND_IN_ROWS = 4096  # Running a longer stand-in would take longer than the cache saves.


class ClientMaker:
    """Makes a model's posteriors, given the mark of its `prior`, or else its likelihoods."""

    def __init__(self, public: Program, survey: SiteSurvey, prior: int | None) -> None:
        self._public, self._survey, self._prior = public, survey, prior
        self._shapes: Shapes = tuple((name, site.shape) for name, site in survey.latent.items())
        self._stand_in = PublicClient(self._public_client)

    def __call__(self, private: Program) -> LogDensity:
        """The client with these arguments. Its rows are padded, if that keeps its density."""
        arguments, axes, num_added = padded(private, self._public, self._survey) or PaddedArguments(
            Arguments.of(private), (), 0
        )

        def density(
            arrays: dict[int, Array], num_added: Array, _: Array, point: Array
        ) -> tuple[Array, Array]:
            values = split(self._shapes, point)
            program = arguments.with_leaves(arrays).program
            latent, observed, _missing = program.run(lambda site: values[site["name"]])
            terms = {name: log_terms(site) for name, site in observed.items()}
            sums = [
                term.sum(dtype=float) for term in without_padding(terms, axes, num_added).values()
            ]
            return log_product([log_term(site) for site in latent.values()]), log_product(sums)

        try:
            return self._frozen(Partial(density, arguments.arrays, np.int32(num_added)))
        except (AttributeError, IndexError, TypeError, ValueError):
            # The model needs its data's values, for NumPy or an `if`. New data may compile anew.
            return self._frozen(Partial(density, {}, np.int32(num_added)))

    def _public_client(self) -> LogDensity | None:
        """The client of the public arguments, if they hold all the data, and not too much.

        A model without arrays among its arguments must find its data elsewhere, so it has none.
        """
        arrays = [each for each in Arguments.of(self._public).arrays.values() if np.ndim(each)]
        if self._survey.missing or not arrays or max(map(len, arrays)) > _MAX_STAND_IN_ROWS:
            return None
        return self(self._public)

    def _frozen(self, density: Partial) -> LogDensity:
        space = dist.ImproperUniform(constraints.real, (), (size(self._shapes),))
        prior, stand_in = self._prior, self._stand_in
        sites = self._survey.latent
        constrained = next((name for name in sites if not is_real(sites[name].support)), None)
        return LogDensity(
            density,
            space,
            relative=prior is None,
            prior=prior,
            stand_in=stand_in,
            constrained_site=constrained,
        )
