"""Where a reference's sampler is too coarse for the guarantee (docs/limits.md, "Far tails").

JAX makes a normal draw from one of 2⁵² evenly spaced uniform numbers. Far out in a tail, those
draws lie further apart than the cells of the rounding grid. Local moves reach the cells between
them, so a release there proves that it is no fresh draw.
"""

from numpyro.distributions import Distribution

from privsample_ppl.clients.in_jax.lattices import unreached_mass
from privsample_ppl.compiling.chunks import dimension
from privsample_ppl.errors import warn
from privsample_ppl.privacy.band import Band

MAX_SILENT_CHANCE = 0.01


def unreached_chance(band: Band, reference: Distribution) -> float:
    """The greatest chance, over all clients, that a release lies where no fresh draw can."""
    return min(1.0, band.upper * dimension(reference) * unreached_mass(reference))


def warn_of_far_tails(band: Band, reference: Distribution) -> None:
    """Warn if that chance is too large to leave to the manual. It depends on no client."""
    chance = unreached_chance(band, reference)
    if chance > MAX_SILENT_CHANCE:
        warn(
            f"Floating point limits the guarantee of an MCMC release at ε = {band.epsilon:.3g}. "
            f"With a chance of up to {chance:.0%}, a client far out in a tail of the reference "
            "releases a value that the reference's sampler cannot draw, and ε does not cover that "
            "value. Use a smaller ε or gamma with a reference nearer the clients, or "
            'method="pool", whose guarantee is exact.',
            UserWarning,
        )
