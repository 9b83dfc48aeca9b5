"""A reference of any kind, as it was when its universe was made."""

import copy
from collections.abc import Callable
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

from numpy.typing import NDArray

from privsample_ppl.clients.foreign import ForeignDensity, has_foreign_density
from privsample_ppl.clients.foreign_source import ForeignSource
from privsample_ppl.clients.kinds import is_foreign, is_numpyro
from privsample_ppl.clients.points.samples import Samples
from privsample_ppl.clients.points.variables import Variable, Variables
from privsample_ppl.clients.sources import ListedSource, Source

if TYPE_CHECKING:
    from privsample_ppl.compiling.packing import Packed


class TakenReference:
    """What the mechanisms use of a reference. JAX is imported only for one of NumPyro's.

    Attributes:
        packed: The copy for compiled code, if it is NumPyro's.
        has_density: Whether it can serve the clip and the mixture.
        event_shape: The shape of one value.
        variables: The names in a value, if it has any.
    """

    def __init__(self, reference: Any) -> None:
        self.packed: Packed | None = None
        self.has_density = is_numpyro(reference) or has_foreign_density(reference)
        if is_numpyro(reference):
            from privsample_ppl.clients.in_jax.references import take_reference

            self.packed = take_reference(reference)
            self.event_shape, self.variables = reference.event_shape, _sites(reference)
            return
        if isinstance(reference, Source):
            self.source = reference
        elif isinstance(reference, Samples):
            self.source = ListedSource(reference)
        elif is_foreign(reference):
            # A copy, since the caller may go on to fit the same object to private rows.
            self._foreign = copy.deepcopy(reference)
            self.source = ForeignSource(self._foreign)
        else:
            raise TypeError(
                "Expected the reference to be a NumPyro distribution, Samples, or a law of SciPy "
                f"or scikit-learn; got {reference!r:.200}. Use, for example, Samples(public_rows) "
                "or numpyro.distributions.Normal(0.0, 1.0)."
            )
        self.event_shape, self.variables = self.source.event_shape, self.source.variables

    @cached_property
    def source(self) -> Source:
        """Its sampler and metric, in NumPy."""
        from privsample_ppl.clients.numpyro_source import numpyro_source

        assert self.packed is not None
        return numpyro_source(self.packed, self.variables)

    def log_density(self) -> Callable[[NDArray], NDArray]:
        """Its log-density at values in NumPy, if it has one."""
        if self.packed is None:
            return ForeignDensity(self._foreign, self.event_shape, self.variables)
        from privsample_ppl.clients.numpyro_source import log_densities

        return partial(log_densities, self.packed, 0)


def _sites(reference: Any) -> Variables | None:
    """The names of a reference over a model's sites, whose support lists them."""
    shapes = getattr(reference.support, "shapes", None)
    return None if shapes is None else tuple(Variable(name, shape) for name, shape in shapes)
