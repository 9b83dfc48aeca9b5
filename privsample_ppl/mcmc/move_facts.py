"""What a local move reports, and the goals that its step size is tuned to. It needs no BlackJAX."""

from typing import Any, NamedTuple

# NUTS aims at this acceptance rate, and slice at as many expansions as contractions.
TUNING_GOALS = {"nuts": 0.8, "slice": 0.5}
REPORTED_DIVERGENCE = 1000.0  # an energy error that diagnostics flag; it stops no move
# Each move of a tempered particle has a step of its own, so that some suit the narrow parts of a
# funnel. It is the tuning's, times 2 to a power in this range.
STEP_POWERS = (-1.0, 0.5)


class Move(NamedTuple):
    """What one local move did. It depends on the client.

    Attributes:
        signal: What the step size is tuned on. It rises when the step is too small.
        accept_prob: For slice, 1 unless the move gave up at its cap.
        energy: The Hamiltonian of NUTS. For slice, its potential part alone.
    """

    signal: Any
    accept_prob: Any
    diverging: Any
    num_steps: Any
    tree_depth: Any
    energy: Any
    step_size: Any


def first_step(method: str, size: int) -> float:
    """A step that suits a standard normal law with this many coordinates."""
    return 0.5 * size**-0.25 if method == "nuts" else 1.0
