"""Clients rebuilt so that a compiled program can show their family and nothing else."""

from typing import Any

import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import Distribution

COMPONENTS = 16  # of every mixture, so that its size shows nothing

# The parameters of each family that has a public form.
_FAMILIES = {
    dist.Beta: ("concentration1", "concentration0"),
    dist.Cauchy: ("loc", "scale"),
    dist.Exponential: ("rate",),
    dist.Gamma: ("concentration", "rate"),
    dist.Laplace: ("loc", "scale"),
    dist.Logistic: ("loc", "scale"),
    dist.LogNormal: ("loc", "scale"),
    dist.MultivariateNormal: ("loc", "scale_tril"),
    dist.MultivariateStudentT: ("df", "loc", "scale_tril"),
    dist.Normal: ("loc", "scale"),
    dist.StudentT: ("df", "loc", "scale"),
}


def public_form(client: object) -> tuple[Distribution | None, bool]:
    """A distribution whose shapes and types owe nothing to data, and whether it equals `client`.

    A mixture's size may be a row count, so the form always has `COMPONENTS` components: it pads a
    smaller mixture and cuts a larger one. There is no form for a family that is not listed here.
    """
    if not isinstance(client, Distribution):
        return None, False
    if type(client) is not dist.MixtureSameFamily:
        form = _rebuilt(client, ...)
        return form, form is not None
    size = client.mixture_size
    slots = np.arange(COMPONENTS)
    index = (slice(None),) * len(client.batch_shape) + (np.minimum(slots, size - 1),)
    components = client.component_distribution.expand((*client.batch_shape, size))
    if (padded := _rebuilt(components, index)) is None:
        return None, False
    weights = np.broadcast_to(client.mixing_distribution.probs, components.batch_shape)
    weights = np.where(slots < size, weights[index], 0).astype(float)
    mixing = dist.CategoricalProbs(weights, validate_args=False)
    return dist.MixtureSameFamily(mixing, padded, validate_args=False), size <= COMPONENTS


def _rebuilt(distribution: Distribution, index: Any) -> Distribution | None:
    """The elements at `index`, with every parameter a float array of its full shape."""
    base = distribution
    while type(base) in (dist.Independent, dist.ExpandedDistribution):
        base = base.base_dist
    if type(base) not in _FAMILIES:
        return None
    rank = distribution.event_dim - base.event_dim
    shape = distribution.batch_shape + distribution.event_shape[:rank]
    parameters = {}
    for name in _FAMILIES[type(base)]:
        own = base.event_shape * base.arg_constraints[name].event_dim
        parameters[name] = np.broadcast_to(np.asarray(getattr(base, name), float), shape + own)[
            index
        ]
    return type(base)(**parameters, validate_args=False).to_event(rank)
