"""NumPyro's AutoGuides, as blocks that keep nothing of the data that the guide has seen.

An AutoGuide keeps a trace of its first run. It takes the sites' supports from that trace, and some
guides go on to compute with its data. Here the supports are the public model's, and a guide that
computes with data is set up again on arguments that are known to be the intended ones.
"""

import copy
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import Distribution, biject_to
from numpyro.distributions.flows import BlockNeuralAutoregressiveTransform
from numpyro.infer import autoguide

from privsample_ppl.bayes.guides.blocks import Arguments, Block, GuideCall, outline_of
from privsample_ppl.bayes.guides.laws import Constrained
from privsample_ppl.bayes.latent_sites import Latent
from privsample_ppl.bayes.program import Program
from privsample_ppl.bayes.space import Shapes, SiteSpace, size

# The guides whose distribution follows from their parameters and the sites' supports alone.
_WITHOUT_DATA = (
    *(autoguide.AutoNormal, autoguide.AutoDelta, autoguide.AutoDiagonalNormal),
    *(autoguide.AutoMultivariateNormal, autoguide.AutoLowRankMultivariateNormal),
    *(autoguide.AutoBatchedMultivariateNormal, autoguide.AutoBatchedLowRankMultivariateNormal),
    *(autoguide.AutoIAFNormal, autoguide.AutoBNAFNormal),
)


def automatic_block(
    call: GuideCall, latent: dict[str, Latent], *, has_own_arguments: bool
) -> Block:
    """The block of one AutoGuide. Without arguments of its own, `call` has the public ones."""
    guide: Any = call.guide
    name, has_run = type(guide).__name__, guide.prototype_trace is not None
    if type(guide) in _WITHOUT_DATA:
        return _block(call if has_run else _set_up_again(call), latent)
    if has_own_arguments:
        return _block(_set_up_again(call), latent)
    remedy = "Pass the arguments that it was fitted to: from_guide(guide, params, *args)."
    if not has_run:
        raise ValueError(f"Expected the data of this {name}, which has never run. {remedy}")
    remembered = _block(call, latent)
    if _has_seen_public_outcomes(guide, call.arguments):
        public = _block(_set_up_again(call), latent)
        if _draw_alike(public, remembered):
            return public
    return remembered._replace(
        unfit_as_reference=f"this {name} computes with the data of its first run, which are not "
        f"the model's public arguments and may be private. {remedy}"
    )


def _set_up_again(call: GuideCall) -> GuideCall:
    """The call of a copy of the guide, whose first run is on the call's own arguments."""
    guide: Any = copy.copy(call.guide)
    guide.prototype_trace = None
    fresh = call._replace(guide=guide)
    fresh.trace(jax.random.key(0))
    return fresh


def _block(call: GuideCall, latent: dict[str, Latent]) -> Block:
    guide, outline = call.guide, outline_of(call, latent)
    space, unfit = _space(guide, outline.shapes, latent)
    free = _unconstrained_law(call, outline.shapes, outline.drawn)
    if free is not None:
        if free.event_shape != biject_to(space).inverse_shape((size(space.shapes),)):
            raise ValueError(
                f"Expected a guide of the model's sites {list(latent)}; got one with others too. "
                "Give Model the function that the guide was made for."
            )
        return Block.of(Constrained(free, space), unfit)
    block = call.without_density(outline.shapes)
    return block._replace(unfit_as_reference=unfit)


def _unconstrained_law(call: GuideCall, shapes: Shapes, drawn: list[str]) -> Distribution | None:
    """The distribution of the sites' unconstrained coordinates, if it has a known density."""
    guide: Any = call.guide
    if type(guide).__call__ is autoguide.AutoNormal.__call__:
        loc, scale = (
            np.concatenate([np.ravel(call.params[f"{n}_{guide.prefix}_{kind}"]) for n, _ in shapes])
            for kind in ("loc", "scale")
        )
        return dist.Normal(loc, scale, validate_args=False).to_event(1)
    if type(guide).__call__ is not autoguide.AutoContinuous.__call__:
        return None
    if isinstance(guide, autoguide.AutoLaplaceApproximation):
        law = guide.get_posterior(dict(call.params))
        if not np.all(np.diagonal(law.scale_tril) > 0):
            raise ValueError(
                "Expected a Laplace approximation at a maximum; got a Hessian that is not "
                "positive definite. Run SVI for longer, or use AutoMultivariateNormal."
            )
        return law
    if len(drawn) != 1 or isinstance(guide, autoguide.AutoDAIS):
        return None
    law = call.trace(jax.random.key(0))[drawn[0]]["fn"]
    while isinstance(law, dist.ExpandedDistribution) and law.shape() == law.base_dist.shape():
        law = law.base_dist
    steps = getattr(law, "transforms", ())
    if any(isinstance(step, BlockNeuralAutoregressiveTransform) for step in steps):
        return None  # It has no inverse.
    return law.to_event(len(law.batch_shape))


def _space(guide: Any, shapes: Shapes, latent: dict[str, Latent]) -> tuple[SiteSpace, str | None]:
    """The sites with the supports that the guide was fitted on, and why those are not public."""
    supports, unfit = {}, None
    for name, shape in shapes:
        own, public = guide.prototype_trace[name]["fn"].support, latent[name].support
        if _constrain_alike(own, public, shape):
            supports[name] = public
        else:
            supports[name] = own
            unfit = (
                f"this guide took the bounds of {name!r} from its first run, and they are not the "
                "public model's. Give that site fixed, public bounds, and fit a new guide."
            )
    return SiteSpace(shapes, supports), unfit


def _constrain_alike(one: Any, other: Any, shape: tuple[int, ...]) -> bool:
    if one is other:
        return True
    first, second = biject_to(one), biject_to(other)
    free_shape = first.inverse_shape(shape)
    if free_shape != second.inverse_shape(shape):
        return False
    probes = np.random.default_rng(0).normal(size=(2, *free_shape))
    return np.allclose(first(probes), second(probes), rtol=1e-5, atol=0)


def _has_seen_public_outcomes(guide: Any, public: Arguments) -> bool:
    """Whether the model observes the same values with these arguments as in the guide's trace."""
    seen = guide.prototype_trace
    values = {name: site["value"] for name, site in seen.items()}
    try:
        sites = Program(guide.model, *public).run(lambda site: values[site["name"]]).observed
    except (KeyError, TypeError, ValueError):  # Even the sites or their shapes differ.
        return False
    return all(np.array_equal(site["value"], values.get(name, ())) for name, site in sites.items())


def _draw_alike(one: Block, other: Block) -> bool:
    first, second = (block.draw(jax.random.key(0)) for block in (one, other))
    return all(jnp.allclose(first[name], second[name], rtol=1e-5, atol=0) for name in first)
