"""A fitted guide as a client or a reference (docs/models.md, "Guides")."""

import copy
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import Distribution
from numpyro.infer.autoguide import AutoGuide, AutoGuideList

from privsample_ppl.bayes.guides.automatic import automatic_block
from privsample_ppl.bayes.guides.blocks import Arguments, Block, GuideCall
from privsample_ppl.bayes.guides.handwritten import handwritten_block
from privsample_ppl.bayes.guides.laws import FittedGuide, GuideDraws, draws_of
from privsample_ppl.bayes.latent_sites import Latent
from privsample_ppl.bayes.program import Program
from privsample_ppl.bayes.space import SiteSpace
from privsample_ppl.clients.points.samples import Samples
from privsample_ppl.compiling.freezing import USERS_CODE, is_numeric
from privsample_ppl.progress import status


@status("Reading the guide")
def fitted_guide(
    guide: Callable[..., Any],
    params: Mapping[str, Any],
    arguments: Arguments,
    public: Program,
    latent: dict[str, Latent],
) -> Distribution | Samples:
    """The guide's distribution of the model's sites, or its draws if it has no density.

    Args:
        guide: An AutoGuide or a function.
        params: Its fitted parameters.
        arguments: The guide's own. If they are empty, those of `public` serve.
        public: The model with its public arguments.
        latent: The model's latent sites.
    """
    if not callable(guide) or isinstance(guide, Distribution | type):
        raise TypeError(
            f"Expected the guide that was given to SVI; got {type(guide).__name__}. "
            "Pass the AutoGuide object or your guide function itself."
        )
    params, has_own = _copied(params), any(arguments)
    arguments = copy.deepcopy(arguments) if has_own else (public.args, public.kwargs)
    blocks = []
    with USERS_CODE:
        for part in _parts(guide):
            read = automatic_block if isinstance(part, AutoGuide) else handwritten_block
            block = read(GuideCall(part, params, arguments), latent, has_own_arguments=has_own)
            if block.shapes:
                blocks.append(block)
    names = [name for block in blocks for name, _ in block.shapes]
    if sorted(names) != sorted(latent):
        raise ValueError(
            f"Expected a guide that samples each of the sites {list(latent)} once; got {names}. "
            "Give Model the function that the guide was fitted to, and release chosen sites "
            "as Samples."
        )
    unfit = next(filter(None, (block.unfit_as_reference for block in blocks)), None)
    laws = [block.law for block in blocks if block.law is not None]
    if len(laws) < len(blocks):
        return _as_draws(blocks, list(latent), unfit)
    shapes = tuple((name, site.shape) for name, site in latent.items())
    supports = {name: law.support.supports[name] for law in laws for name in law.support.supports}
    return FittedGuide(laws, SiteSpace(shapes, supports), unfit)


def _parts(guide: Callable[..., Any]) -> Iterator[Callable[..., Any]]:
    """The guides in a list. Each draws its own sites, without seeing the others'."""
    if isinstance(guide, AutoGuideList):
        for part in guide:
            yield from _parts(part)
    else:
        yield guide


def _copied(params: Any) -> dict[str, Any]:
    if not isinstance(params, Mapping):
        raise TypeError(
            f"Expected params to be a dict; got {type(params).__name__}. Pass "
            "svi.run(...).params, or svi.get_params(state)."
        )
    copied = jax.tree.map(lambda leaf: jnp.array(leaf) if is_numeric(leaf) else leaf, dict(params))
    for name, value in copied.items():
        if not all(np.isfinite(leaf).all() for leaf in filter(is_numeric, jax.tree.leaves(value))):
            raise ValueError(
                f"Expected finite params; got NaN or inf in {name!r}. The fit has diverged: "
                "run SVI again with a smaller step."
            )
    return copied


def _as_draws(blocks: list[Block], names: list[str], unfit: str | None) -> GuideDraws:
    sites = {}
    for seed, block in enumerate(blocks):
        sites.update(draws_of(block.draw, seed))
    if all(np.all(values == values[0]) for values in sites.values()):
        sites = {name: values[:1] for name, values in sites.items()}
        unfit = (
            "this guide is a single point, which every release would be. Use model.prior(), or "
            "a guide with some spread, such as AutoLaplaceApproximation."
        )
    return GuideDraws({name: sites[name] for name in names}, unfit)
