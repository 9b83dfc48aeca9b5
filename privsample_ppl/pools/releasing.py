"""The one path of a pool release: candidates, suggestions, lottery."""

from collections.abc import Callable

from numpy.typing import NDArray

from privsample_ppl.compiling.rows import Rows
from privsample_ppl.pools.candidates import Pool
from privsample_ppl.pools.suggestions import Suggestions
from privsample_ppl.privacy.band import Band
from privsample_ppl.privacy.choice import choose
from privsample_ppl.privacy.lottery import Lottery
from privsample_ppl.privacy.randomness import Randomness


def release_from(
    pool: Pool,
    suggestions: Suggestions,
    band: Band,
    shape: tuple[int, int],
    randomness: Randomness,
    report: Callable[[float], object],
) -> tuple[NDArray, NDArray | None]:
    """Values of shape (client, sample, *event), and their indices in the public list, if any.

    Args:
        pool: Gives the candidates.
        suggestions: Gives the clients' wishes.
        band: Bounds each candidate's chance.
        shape: The number of clients, and the number of samples of each.
        randomness: For the candidates and the tickets.
        report: Is called with the number of clients that have just been served.
    """
    num_clients, num_samples = shape
    count, tickets = (num_clients * num_samples, 1) if suggestions.is_per_sample else shape
    lottery = Lottery(band, pool.size if pool.shares is None else pool.shares)
    chunks = suggestions.chunks(count, pool.clients_at_once(count))
    values, indices = Rows(count), Rows(count)
    for candidates, winners in choose(
        lottery, chunks, pool.draw, suggestions.positions, tickets, randomness
    ):
        chosen, index = candidates.take(winners)
        values.add(chosen)
        if index is not None:
            indices.add(index)
        report(len(winners) * num_clients / count)
    suggestions.warn_owner()
    index = None if index is None else indices.array.reshape(shape)
    return values.array.reshape(shape + values.array.shape[2:]), index
