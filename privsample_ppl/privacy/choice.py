"""A release from a pool (docs/proofs.md, "The pool").

Candidates are drawn without the client, which can do no more than suggest weights to the lottery.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from privsample_ppl.privacy.lottery import Lottery
from privsample_ppl.privacy.randomness import Randomness

Candidates = TypeVar("Candidates")


def choose(
    lottery: Lottery,
    chunks: Iterable[NDArray],
    draw: Callable[[int, Randomness], Candidates],
    suggest: Callable[[NDArray, Candidates], ArrayLike],
    num_samples: int,
    randomness: Randomness,
) -> Iterator[tuple[Candidates, NDArray]]:
    """For each chunk of clients: its candidates, and the winners' indices, a row a client.

    Args:
        lottery: Holds the band, and the candidates' public shares.
        chunks: The clients' indices in their batch.
        draw: Makes the candidates for a number of clients. It must owe nothing to any client.
        suggest: Gives each client's position in the band at each candidate. It may be anything.
        num_samples: Independent tickets for each client.
        randomness: The source of the tickets.
    """

    def begin(clients: NDArray) -> tuple[Candidates, ArrayLike]:
        candidates = draw(len(clients), randomness)
        return candidates, suggest(clients, candidates)

    # Suggestions may be computed in the background, so each chunk is begun one turn early.
    begun = map(begin, chunks)
    ahead = next(begun, None)
    while ahead:
        (candidates, positions), ahead = ahead, next(begun, None)
        positions = np.asarray(positions)
        tickets = randomness.below(lottery.total, len(positions), num_samples)
        yield candidates, lottery.winners(positions, tickets)
