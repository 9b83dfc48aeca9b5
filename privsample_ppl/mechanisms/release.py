"""The one object that may be shared."""

from dataclasses import dataclass, field

from numpy.typing import NDArray

from privsample_ppl.clients.points.variables import Variables, split
from privsample_ppl.privacy.band import Band
from privsample_ppl.privacy.guarantee import Guarantee, rounded_up


@dataclass(frozen=True, eq=False)
class Release:
    """A value that may be shared, with public facts about it and nothing else.

    Attributes:
        value: A NumPy array of shape `client.batch_shape + event_shape`, after the axis of
            `num_samples`.
        guarantee: What holds for each client of the batch.
        method: "pool", "nuts" or "slice".
        band: The band whose law the value follows. A chain's lies just inside the promised one.
        insecure: True if the release was seeded. Whoever knows the seed has no guarantee to face.
        route: "pool", or for NUTS and slice "chain" or "tempered". Public numbers decide it.
        index: Each value's index among the candidates, where those are a public list; else None.
        variables: The reference's names for the coordinates of a value, if it has any.
        fingerprint: For the population mechanism, a hash of its public settings and its list, by
            which an estimate refuses the releases of another.
    """

    value: NDArray
    guarantee: Guarantee
    method: str
    band: Band
    insecure: bool
    route: str = field(default="pool", kw_only=True)
    index: NDArray | None = field(default=None, kw_only=True)
    variables: Variables | None = field(default=None, kw_only=True)
    fingerprint: str | None = field(default=None, kw_only=True)

    @property
    def sites(self) -> dict[str, NDArray]:
        """The value under the names of the reference's variables, each in its own shape."""
        if self.variables is None:
            raise AttributeError(
                "This release has no sites, since its reference has no names. A client's names are "
                "private. Make the reference from a dict, a table or ArviZ data, or use `value`."
            )
        return split(self.value, self.variables)

    def __repr__(self) -> str:
        state = "INSECURE: made with insecure_seed, not private" if self.insecure else "shareable"
        return (
            f"Release(shape={self.value.shape}, method={self.method!r}, route={self.route!r}, "
            f"epsilon={rounded_up(self.guarantee.epsilon)}; {state})"
        )
