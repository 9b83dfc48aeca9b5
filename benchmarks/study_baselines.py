"""What a study of the logistic mixed model is set beside. It is all NumPy, and shares no code."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit, log_expit, softmax

Clients = Sequence[dict[str, Any]]

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(16)


class Panel(NamedTuple):
    """Clients' rows, padded to one length. A sign is +1 or −1 for an outcome, and 0 for padding."""

    x: NDArray
    signs: NDArray


def as_panel(clients: Clients) -> Panel:
    length = max(len(client["y"]) for client in clients)
    x = np.zeros((len(clients), length, clients[0]["x"].shape[1]))
    signs = np.zeros((len(clients), length))
    for index, client in enumerate(clients):
        x[index, : len(client["y"])] = client["x"]
        signs[index, : len(client["y"])] = 2.0 * client["y"] - 1
    return Panel(x, signs)


def scores(panel: Panel, point: NDArray) -> NDArray:
    """Each client's gradient in the slopes and the log of the spread, by quadrature."""
    own, signs = np.exp(point[-1]) * _NODES, panel.signs[..., None]
    margins = signs * ((panel.x @ point[:-1])[..., None] + own)
    weights = softmax(log_expit(margins).sum(1) + np.log(_WEIGHTS), axis=-1)
    residuals = signs * expit(-margins) * weights[:, None]
    return np.c_[np.einsum("crn,crx->cx", residuals, panel.x), residuals.sum(1) @ own]


def pooled_fit(clients: Clients) -> tuple[NDArray, NDArray]:
    """The slopes and the spread from everyone's data in the clear, and their standard errors."""
    panel = as_panel(clients)
    point = np.zeros(panel.x.shape[-1] + 1)
    for _ in range(30):
        own = scores(panel, point)
        point += np.linalg.solve(own.T @ own, own.sum(0))
    errors = np.sqrt(np.diagonal(np.linalg.inv(own.T @ own)))
    return _natural(point), np.r_[errors[:-1], errors[-1] * np.exp(point[-1])]


class Tuned(NamedTuple):
    radius: float
    rate: float
    num_rounds: int
    whitening: NDArray


def descend(panel: Panel, epsilon: float, tuned: Tuned, random: np.random.Generator) -> NDArray:
    """One pass of private gradient ascent, with the mean of the last four fifths of the iterates.

    Each client sends its gradient, clipped to a ball, plus Laplace noise for that ball.
    """
    size = panel.x.shape[-1] + 1
    point, path = np.zeros(size), []
    for rows in np.array_split(random.permutation(len(panel.x)), tuned.num_rounds):
        own = scores(Panel(panel.x[rows], panel.signs[rows]), point) @ tuned.whitening.T
        own /= np.maximum(np.linalg.norm(own, axis=1, keepdims=True), tuned.radius)
        noise = random.normal(size=own.shape)
        noise *= (random.gamma(size, 2 / epsilon, len(own)) / np.linalg.norm(noise, axis=1))[
            :, None
        ]
        point = np.clip(point + tuned.rate * (own + noise).mean(0) @ tuned.whitening, -5, 5)
        path.append(point)
    return _natural(np.mean(path[len(path) // 5 :], axis=0))


def tuned_descent(
    datasets: Sequence[Clients], truth: NDArray, errors: NDArray, epsilon: float
) -> Callable[[Clients], NDArray]:
    """The descent that does best on these data. Its tuning knows the truth, at no cost."""
    panels, random = [as_panel(each) for each in datasets], np.random.default_rng(0)
    own = scores(panels[0], np.r_[truth[:-1], np.log(truth[-1])])
    whitenings = np.eye(len(truth)), np.linalg.inv(np.linalg.cholesky(own.T @ own / len(own)))

    def loss(tuned: Tuned) -> float:
        fits = [descend(panel, epsilon, tuned, random) for panel in panels]
        return float(np.mean(((fits - truth) / errors) ** 2))

    grid = itertools.product((0.5, 1, 2, 3, 4.5), (0.25, 0.5, 1, 2, 4), (10, 30), whitenings)
    best = min(itertools.starmap(Tuned, grid), key=loss)
    return lambda clients: descend(as_panel(clients), epsilon, best, random)


def _natural(point: NDArray) -> NDArray:
    return np.r_[point[:-1], np.exp(point[-1])]
