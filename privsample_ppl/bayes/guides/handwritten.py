"""Guides that are plain functions, as blocks.

One that draws each of the model's sites is a prior over them. One that draws auxiliary sites, and
computes the model's from those, has a density only if that map can be undone. Here it can be if it
is linear between unconstrained coordinates, as in a non-centred or a jointly normal guide.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray
from numpyro import handlers
from numpyro.distributions import Distribution, biject_to

from privsample_ppl.bayes.guides.blocks import Block, GuideCall, GuideOutline, is_delta, outline_of
from privsample_ppl.bayes.guides.laws import Constrained, LinearImage
from privsample_ppl.bayes.latent_sites import Latent, survey
from privsample_ppl.bayes.program import Program, Site
from privsample_ppl.bayes.references import Prior, check_inside
from privsample_ppl.bayes.space import SiteSpace, join, split

_MAX_LINEAR_SIZE = 2048  # coordinates of a map whose whole matrix is kept
_MAX_CONDITION = 1e6  # of that matrix, once each row has length 1
_NUM_PROBES = 64  # draws at which the map must be linear
_TOLERANCE = 1e-3  # of that, in standard deviations of the guide


def handwritten_block(
    call: GuideCall, latent: dict[str, Latent], *, has_own_arguments: bool
) -> Block:
    """The block of a function. Without arguments of its own, `call` has the public ones."""
    outline = outline_of(call, latent)
    if not outline.shapes:
        return call.without_density(())
    if not has_own_arguments and _reads_arguments(call, outline):
        raise ValueError(
            "Expected the arguments of this guide, since its draws depend on them; got none. "
            "Pass those that it was fitted to: from_guide(guide, params, *args)."
        )
    program = _program(call)
    own = {name: latent[name] for name, _ in outline.shapes}
    if set(outline.drawn) == set(own):
        return _direct_block(program, own)
    try:
        law = _linear_image(program, outline, own)
    except ValueError:  # Its auxiliary sites are discrete, or have no proper density.
        law = None
    return call.without_density(outline.shapes) if law is None else Block.of(law)


def _program(call: GuideCall) -> Program:
    """The guide as a model whose latent sites are those that it draws at random."""

    def known_value(site: Site) -> Any:
        if is_delta(site):
            return site["fn"].sample(jax.random.key(0), site["kwargs"]["sample_shape"])
        return call.fitted_value(site)

    def guide(*args: Any, **kwargs: Any) -> None:
        handlers.substitute(call.guide, substitute_fn=known_value)(*args, **kwargs)

    return Program(guide, *call.arguments)


def _law_of_drawn(program: Program) -> tuple[Prior, dict[str, Latent]]:
    drawn = survey(program).latent
    return Prior(program, tuple((name, site.shape) for name, site in drawn.items()), drawn), drawn


def _direct_block(program: Program, latent: dict[str, Latent]) -> Block:
    law, drawn = _law_of_drawn(program)
    for name, site in latent.items():
        if drawn[name].dimension != site.dimension:
            raise ValueError(
                f"Expected a guide for {name!r} on {site.support}; got one on "
                f"{drawn[name].support}. Draw that site from a distribution on its own support."
            )
    try:
        if any(drawn[name].support is not site.support for name, site in latent.items()):
            check_inside(law, latent)
    except ValueError as error:
        return Block.of(law, f"its draws leave the model's support. {error}")
    return Block.of(law)


def _linear_image(
    program: Program, outline: GuideOutline, latent: dict[str, Latent]
) -> Distribution | None:
    """The distribution of the model's sites, if they are a linear one-to-one map of those drawn."""
    if not outline.drawn:
        return None
    source, drawn = _law_of_drawn(program)
    count = sum(site.dimension for site in latent.values())
    if count != sum(site.dimension for site in drawn.values()) or count > _MAX_LINEAR_SIZE:
        return None
    space = SiteSpace(outline.shapes, {name: site.support for name, site in latent.items()})

    def mapped(free: Array) -> Array:
        values = split(source.support.shapes, biject_to(source.support)(free))
        run = program.run(lambda site: values[site["name"]])
        sites = {name: site["value"] for name, site in (run.latent | run.observed).items()}
        return biject_to(space).inv(join(space.shapes, sites))

    def linearised(key: Array) -> tuple[Array, Array, Array, Array]:
        probes = biject_to(source.support).inv(source.sample(key, (_NUM_PROBES,)))
        centre = jnp.median(probes, axis=0)
        matrix = jax.jacfwd(mapped)(centre)
        return matrix, mapped(centre) - matrix @ centre, probes, jax.vmap(mapped)(probes)

    matrix, offset, probes, images = map(np.asarray, jax.jit(linearised)(jax.random.key(0)))
    with np.errstate(all="ignore"):
        errors = np.abs(offset + probes @ matrix.T - images)
        rounding = 8 * np.finfo(images.dtype).eps * np.abs(images)
        is_linear = np.all(errors <= _TOLERANCE * images.std(axis=0) + rounding)
        rows = matrix / np.linalg.norm(matrix, axis=1, keepdims=True)
    if not is_linear or not np.isfinite(rows).all() or np.linalg.cond(rows) > _MAX_CONDITION:
        return None
    return Constrained(LinearImage(source, matrix, offset), space)


def _reads_arguments(call: GuideCall, outline: GuideOutline) -> bool:
    """Whether other numbers in the arguments, or more rows of them, change a draw."""
    leaves, structure = jax.tree.flatten(call.arguments)
    arrays = {at: np.asarray(leaf) for at, leaf in enumerate(leaves) if _is_data(leaf)}
    counts = {at: leaf for at, leaf in enumerate(leaves) if _is_count(leaf)}
    if not arrays and not counts:
        return False
    first = call.draw(outline.shapes, jax.random.key(0))

    def differs_with(changes: dict[int, Any], *, if_it_fails: bool) -> bool:
        changed = [changes.get(at, leaf) for at, leaf in enumerate(leaves)]
        arguments = jax.tree.unflatten(structure, changed)
        try:
            second = call._replace(arguments=arguments).draw(outline.shapes, jax.random.key(0))
        except (IndexError, KeyError, TypeError, ValueError):
            return if_it_fails
        is_comparable = all(jnp.shape(second[name]) == shape for name, shape in outline.shapes)
        return is_comparable and not all(np.array_equal(first[n], second[n]) for n in first)

    if differs_with({at: _other_numbers(each) for at, each in arrays.items()}, if_it_fails=True):
        return True
    # A count or a number of rows may fix the shape of a site, and is then public.
    resized = [{at: np.r_[each, each] for at, each in arrays.items() if each.ndim}]
    resized += [
        {at: n != 1 if isinstance(n, bool | np.bool_) else n + 1} for at, n in counts.items()
    ]
    return any(differs_with(changes, if_it_fails=False) for changes in resized)


def _other_numbers(values: NDArray) -> NDArray:
    if values.dtype.kind == "f":
        shifts = np.random.default_rng(0).uniform(0.1, 0.9, values.shape)
        return (values + shifts).astype(values.dtype)
    return np.where(values == 0, 1, 0).astype(values.dtype)


def _is_data(leaf: Any) -> bool:
    """Whether this is a float or an array of numbers."""
    return np.asarray(leaf).dtype.kind in "biuf" and not _is_count(leaf)


def _is_count(leaf: Any) -> bool:
    """Whether this is one whole number, or a flag."""
    return np.ndim(leaf) == 0 and np.asarray(leaf).dtype.kind in "biu"
