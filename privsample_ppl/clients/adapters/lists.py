"""A list of single clients of any kinds, as one batch."""

from collections.abc import Callable

from numpy.typing import NDArray

from privsample_ppl.clients.law import Density, Generators, Law, PointSets
from privsample_ppl.clients.reference import Reference


class ClientList(Law):
    """Passes each question on to the member that it is about."""

    name = "list"

    def __init__(self, members: list[Law]) -> None:
        for member in members:
            if member.batch_shape:
                raise ValueError(
                    "Expected a list of single clients; got one with batch shape "
                    f"{member.batch_shape}. Pass that batch by itself."
                )
        self.members, self.batch_shape = members, (len(members),)
        self.has_density = all(member.has_density for member in members)

    def is_posterior(self, index: int) -> bool:
        return self.members[index].is_posterior(0)

    def point_sets(self, reference: Reference) -> PointSets:
        of_members = [member.point_sets(reference) for member in self.members]

        def points(index: int, generators: Generators) -> tuple[NDArray, NDArray | None]:
            return of_members[index](0, lambda _: generators(index))

        return points

    def densities(self, reference: Reference) -> Callable[[int], Density]:
        of_members = [member.densities(reference)(0) for member in self.members]
        return lambda index: of_members[index]
