"""What a model's latent sites are, and the guard that keeps private data from shaping them."""

import zlib
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import biject_to, constraints

from privsample_ppl.bayes.program import Program, Site, log_term, shape_of
from privsample_ppl.clients.in_jax.lattices import unreached_mass
from privsample_ppl.clients.in_jax.mismatches import mismatch_in
from privsample_ppl.clients.in_jax.snapshots import has_exact_sampler
from privsample_ppl.clients.in_jax.supports import singular_part, support_of
from privsample_ppl.compiling.freezing import USERS_CODE
from privsample_ppl.compiling.interpreter import Interpreted
from privsample_ppl.compiling.packing import parts
from privsample_ppl.compiling.tracing import is_concrete
from privsample_ppl.distributions.private import PrivateDistribution
from privsample_ppl.errors import warn_of_client

# How far each of the public probe points lies from the origin of the unconstrained space.
_PROBES = (-2.0, -0.5, 1.0, 3.0)
_LOCAL = "This refusal depends on the client and is outside the guarantee: do not pass it on."


class Latent(NamedTuple):
    """One latent site.

    Attributes:
        shape: The shape of its value.
        support: Holds wherever the site has mass, whatever the other sites' values.
        dimension: The number of its unconstrained coordinates.
        families: The classes that its prior is made of.
        flaw: Why the prior cannot serve as a reference, or None.
        exact: Whether the prior's sampler and density agree exactly.
        singular: The name of a part of the prior that fills fewer dimensions than the rest.
        numbers: The prior's log-density and parameters at the probe points.
        mismatch: What `mismatch_in` found in the prior's parameters, or None.
        unreached_mass: What the function of that name gives for the prior.
    """

    shape: tuple[int, ...]
    support: constraints.Constraint
    dimension: int
    families: tuple[type, ...]
    flaw: str | None
    exact: bool
    singular: str | None
    numbers: tuple[Any, ...] = ()
    mismatch: str | None = None
    unreached_mass: float = 0.0


class SiteSurvey(NamedTuple):
    """The latent sites in the model's order, and the names of the others."""

    latent: dict[str, Latent]
    observed: list[str]
    missing: list[str]
    impossible: list[str]  # observed sites whose data no value of the latent sites can explain
    probes: list[dict[str, Any]]  # the latent sites' values at each probe point


def survey(program: Program, *, is_public: bool = True) -> SiteSurvey:
    """Run the model at the probe points.

    The model is traced, and its numbers are computed in NumPy, so nothing need be compiled. Only a
    public program can become a reference, so only its priors are looked at more closely.
    """
    found = SiteSurvey({}, [], [], [], [])

    def probe(distance: Array) -> tuple[dict[str, Array], dict[str, list[Any]]]:
        run = program.run(lambda site: _probe_value(site, distance))
        sites = run.latent.items()
        found.latent.update({name: _describe(site) for name, site in sites})
        found.observed.extend(run.observed)
        found.missing.extend(run.missing)
        if not is_public:
            with jax.ensure_compile_time_eval():
                found.impossible.extend(
                    name for name in run.observed if _impossible(run.observed[name])
                )
        numbers = {name: [log_term(site), *jax.tree.leaves(site["fn"])] for name, site in sites}
        return {name: site["value"] for name, site in sites}, numbers

    with USERS_CODE:
        at_probe = Interpreted(probe, _PROBES[0])
    probes, results = zip(*map(at_probe, _PROBES), strict=True)
    found.probes.extend(probes)
    if is_public:
        found.latent.update(_as_references(program, at_probe.shapes[0]))
    for name, latent in found.latent.items():
        numbers = tuple(zip(*(result[name] for result in results), strict=True))
        if _is_known(numbers[0]) and not np.isfinite(numbers[0]).any():
            latent = latent._replace(flaw="has no finite density, and so is improper")
        found.latent[name] = latent._replace(numbers=numbers)
    return found


def _as_references(program: Program, shapes: dict[str, Any]) -> dict[str, Latent]:
    """The latent sites, with the supports and mismatches that their fixed parameters give."""
    latent = {}

    def describe(values: dict[str, Array]) -> None:
        # Even under an outer `jit`, all that depends on no latent site has a value at once.
        with jax.ensure_compile_time_eval():
            for name, site in program.run(lambda site: values[site["name"]]).latent.items():
                latent[name] = _describe(site)._replace(
                    mismatch=mismatch_in(site["fn"]), unreached_mass=unreached_mass(site["fn"])
                )

    with USERS_CODE, numpyro.validation_enabled(False):  # The first run has validated it.
        jax.eval_shape(describe, shapes)
    return latent


def check_client(public: SiteSurvey, program: Program) -> None:
    """Refuse a client whose latent sites are not the public ones, with the same priors."""
    # Odd data get a warning, as in any other client.
    with USERS_CODE, numpyro.validation_enabled(False):
        private = survey(program, is_public=False)
    for name in [*public.latent, *private.latent]:
        difference = _difference(public, private, name)
        if difference:
            raise ValueError(
                f"Expected the same latent sites with the client's arguments as with the public "
                f"ones; got that {name!r} {difference} {_LOCAL}"
            )
    if private.missing:
        raise ValueError(
            f"Expected the client's data at the site {private.missing[0]!r}; got none. "
            "Pass them as you would to `MCMC.run`."
        )
    if private.impossible:
        warn_of_client(
            f"The data at the site {private.impossible[0]!r} lie outside its support, so the "
            "likelihood is 0 everywhere and a release is a draw from the reference."
        )


def _difference(public: SiteSurvey, private: SiteSurvey, name: str) -> str | None:
    if name in private.observed:
        return f"is observed by the client alone. If it holds data, pass observed=[{name!r}]."
    if name not in private.latent or name not in public.latent:
        return "is latent with only one of them. Let public arguments decide which sites exist."
    ours, theirs = public.latent[name], private.latent[name]
    if ours.shape != theirs.shape:
        return (
            f"has shape {theirs.shape} in place of {ours.shape}. A released shape would reveal "
            "the data: integrate out sites that have one value for each row, or pad the rows "
            "to a public number and mask the padding in the likelihood. Or release draws of the "
            "other sites with EnergyMechanism."
        )
    same = ours.families == theirs.families and len(ours.numbers) == len(theirs.numbers)
    if not same or not all(map(_close, ours.numbers, theirs.numbers)):
        return "has another prior or support. Take the prior's parameters from public numbers."
    return None


def _close(ours: tuple[Any, ...], theirs: tuple[Any, ...]) -> bool:
    """Whether an array is the same at each probe point.

    Traced ones pass, as they can change only the client's density.
    """
    if ours[0].shape != theirs[0].shape:
        return False
    return not _is_known(ours + theirs) or np.allclose(ours, theirs, 1e-5, 1e-6, equal_nan=True)


def _is_known(arrays: tuple[Any, ...]) -> bool:
    return all(isinstance(array, np.ndarray) for array in arrays)


def _probe_value(site: Site, distance: Array) -> Array:
    name, support = site["name"], support_of(site["fn"])
    if support.is_discrete:
        raise ValueError(
            f"Expected continuous latent sites; got the discrete site {name!r}. If it holds data, "
            f"pass observed=[{name!r}]. Otherwise sum it out, as dist.MixtureSameFamily does, "
            "or release draws of the sites that matter with EnergyMechanism."
        )
    if any(isinstance(part, dist.Delta) for part in parts(site["fn"])):
        raise ValueError(
            f"Expected latent sites with a density; got a Delta at {name!r}. "
            "In a model, use numpyro.deterministic. For a guide, use "
            "model.from_guide(guide, params)."
        )
    try:
        transform = biject_to(support)
    except NotImplementedError:
        raise ValueError(
            f"Expected latent sites that NumPyro can unconstrain; got {name!r} on {support}. "
            "Reparameterise it with numpyro.handlers.reparam."
        ) from None
    random = np.random.default_rng(zlib.crc32(name.encode()))
    return transform(distance * random.uniform(0.5, 1.0, transform.inverse_shape(shape_of(site))))


def _describe(site: Site) -> Latent:
    prior, shape = site["fn"], jnp.shape(site["value"])
    pieces, support = list(parts(prior)), support_of(prior)
    flaw = None
    if any(isinstance(part, dist.ImproperUniform | dist.MaskedDistribution) for part in pieces):
        flaw = "is improper or masked"
    elif site["scale"] is not None:
        flaw = "is scaled, so its density is not that of its draws"
    elif site["kwargs"].get("rng_key") is not None:
        flaw = "has a random key of its own, so its draws are not independent"
    # The density of a private distribution is normalised only to within its error.
    exact = has_exact_sampler(prior) and not any(isinstance(p, PrivateDistribution) for p in pieces)
    dimension = int(np.prod(biject_to(support).inverse_shape(shape)))
    if not is_concrete(support):  # Its bounds move with other sites. The density enforces them.
        support = constraints.real
    return Latent(
        shape, support, dimension, tuple(map(type, pieces)), flaw, exact, singular_part(prior)
    )


def _impossible(site: Site) -> bool:
    support = support_of(site["fn"])
    if support is None or constraints.is_dependent(support):
        return False
    masked = any(isinstance(part, dist.MaskedDistribution) for part in parts(site["fn"]))
    fixed = is_concrete((support, site["value"]))
    return fixed and not masked and not np.all(support(np.asarray(site["value"])))
