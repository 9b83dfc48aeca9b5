"""A client's score: the gradient of its log-likelihood in the shared sites.

By Fisher's identity, that is the posterior mean of the joint density's gradient. Continuous own
sites are integrated out by quadrature around their mode, and discrete ones are summed out.

Real and simulated outcomes take exactly the same path, from one start and with the same random
numbers. So they stay exchangeable however crude the integral is, and no study is biased by it.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import NDArray

from privsample_ppl.bayes.hierarchies.joint import Arrays, JointModel, Layout, OwnValues
from privsample_ppl.bayes.hierarchies.loops import with_bounded_loops

NUM_OUTCOMES = 32  # the real one and the simulated ones. With k, a signal of 1/(2k) is lost.
MAX_OWN = 512  # numbers in a client's own sites. The work grows with the cube of this.

_MAX_ENUMERATED = 64  # joint values of the discrete sites
_GIBBS_SWEEPS = 3
_MAX_NEWTON_STEPS = 60
_GAIN_AT_MODE = 1e-2  # Newton's decrement, in nats, at which a mode is near enough
_NODES_PER_AXIS = {1: 7, 2: 4, 3: 3}  # of Gauss and Hermite's rule, for each dimension

LogJoint = Callable[[Array, Array, Array], Array]  # of the shared, free and discrete sites


class ClientArrays(NamedTuple):
    """What a compiled program gets of one client.

    Attributes:
        covariates: Its arguments that are arrays, without the outcomes.
        outcomes: The value of each observed site.
        has_outcomes: False for a stand-in, whose outcomes are all simulated.
        padding: How many of its last rows are padding.
    """

    covariates: Arrays
    outcomes: Arrays
    has_outcomes: Any
    padding: Any


def client_scores(
    shared: Array, own: tuple[ClientArrays, Array], joint: JointModel, layout: Layout
) -> tuple[Array, Array]:
    """The scores of a client's real outcomes, in the first row, and of simulated ones.

    Also the gradient of each simulation's joint density at the own sites that produced it. Its
    mean given the outcomes is the exact score, so it shows the error of the integral.
    """
    client, words = own
    keys = jax.random.split(jax.random.wrap_key_data(words, impl="threefry2x32"), NUM_OUTCOMES + 1)
    simulate = with_bounded_loops(functools.partial(joint.simulate, layout))
    truths, simulated = jax.vmap(simulate, (None, None, 0))(shared, client.covariates, keys[1:])
    # The first simulation's own sites owe nothing to any outcome that is scored.
    start = OwnValues(truths.free[0], truths.discrete[0])
    outcomes = {
        name: values.at[0].set(jnp.where(client.has_outcomes, client.outcomes[name], values[0]))
        for name, values in simulated.items()
    }

    def score(outcomes: Arrays, truth: OwnValues) -> tuple[Array, Array]:
        def log_joint(shared: Array, free: Array, discrete: Array) -> Array:
            values = OwnValues(free, discrete)
            return joint.log_joint(
                layout, shared, client.covariates, values, outcomes, client.padding
            )

        # Under `jit` the model is traced once, and not for each use.
        traced = jax.jit(with_bounded_loops(log_joint))
        return _score(traced, layout, shared, start, keys[0]), jax.grad(traced)(shared, *truth)

    return jax.vmap(score)(outcomes, truths)


def _score(
    log_joint: LogJoint, layout: Layout, shared: Array, start: OwnValues, key: Array
) -> Array:
    if math.prod(count for _, count in layout.levels) <= _MAX_ENUMERATED:
        ranges = [range(lowest, lowest + count) for lowest, count in layout.levels]
        settings = jnp.asarray(np.array(list(itertools.product(*ranges)), dtype=int))
    else:
        settings = _gibbs(log_joint, layout, shared, start, key)[None]
        log_joint = _summed_one_at_a_time(log_joint, layout)

    log_masses, scores = jax.vmap(functools.partial(_integral, log_joint, shared, start.free))(
        settings
    )
    is_usable = jnp.isfinite(log_masses) & jnp.isfinite(scores).all(-1)
    # Where nothing is usable the weights are NaN, and so is the score.
    weights = jax.nn.softmax(jnp.where(is_usable, log_masses, -jnp.inf))
    return jnp.sum(weights[:, None] * jnp.where(is_usable[:, None], scores, 0.0), 0)


def _integral(
    log_joint: LogJoint, shared: Array, start: Array, discrete: Array
) -> tuple[Array, Array]:
    """The log of the integral over the continuous own sites, and its gradient in `shared`."""
    if not len(start):
        return jax.value_and_grad(log_joint)(shared, start, discrete)
    mode, root = _mode(lambda free: log_joint(shared, free, discrete), start)
    standard, rule = _standard_nodes(len(start))
    nodes = mode + _times(root, jnp.asarray(standard, float))
    at_nodes = jax.vmap(jax.value_and_grad(log_joint, (0, 1)), (None, 0, None))
    values, gradients = at_nodes(shared, nodes, discrete)
    is_usable = jnp.isfinite(values) & jnp.isfinite(jnp.concatenate(gradients, -1)).all(-1)
    in_shared, in_own = (jnp.where(is_usable[:, None], each, 0.0) for each in gradients)
    log_weights = jnp.where(is_usable, values + np.log(rule) + (standard**2).sum(-1) / 2, -jnp.inf)
    log_mass = jax.nn.logsumexp(log_weights)
    weights = jnp.exp(log_weights - log_mass)

    # The gradient in the own sites has a posterior mean of 0, so it is a control variate. Where
    # data pin those sites down, the nodes' large gradients would otherwise not cancel.
    error = _times(root.T, jnp.sum(weights[:, None] * in_own, 0))
    weights += rule * jnp.sum(standard * error, -1)
    return log_mass + jnp.log(jnp.diagonal(root)).sum(), jnp.sum(weights[:, None] * in_shared, 0)


@functools.cache
def _standard_nodes(dimension: int) -> tuple[NDArray, NDArray]:
    """Nodes for a standard normal law, and their weights."""
    if dimension in _NODES_PER_AXIS:
        points, weights = np.polynomial.hermite_e.hermegauss(_NODES_PER_AXIS[dimension])
        indices = np.array(list(itertools.product(range(len(points)), repeat=dimension)))
        return points[indices], (weights / weights.sum())[indices].prod(-1)
    # Mirrored draws whose covariance is made exact. They integrate any quadratic exactly.
    count = max(16, dimension + min(dimension, 64))
    half = np.linalg.qr(np.random.default_rng(0).normal(size=(count, dimension)))[0]
    return math.sqrt(count) * np.concatenate([half, -half]), np.full(2 * count, 1 / (2 * count))


class _NewtonState(NamedTuple):
    point: Array
    value: Array
    root: Array  # triangular; root·rootᵀ is the inverse of the curvature at the point
    step: Array
    gain: Array  # twice what a whole step would add to a quadratic log-density
    num_steps: Array


def _mode(log_density: Callable[[Array], Array], start: Array) -> tuple[Array, Array]:
    """A mode, by Newton's method with backtracking, and a root of the covariance there."""

    def gradient(point: Array) -> tuple[Array, tuple[Array, Array]]:
        value, slope = jax.value_and_grad(log_density)(point)
        return slope, (value, slope)

    def advance(state: _NewtonState) -> _NewtonState:
        point = state.point + state.step
        hessian, (value, slope) = jax.jacfwd(gradient, has_aux=True)(point)
        root = _inverse_root(-hessian)
        whitened = _times(root.T, slope)
        step, gain = _times(root, whitened), whitened @ whitened
        moved = _NewtonState(point, value, root, step, gain, state.num_steps + 1)
        shortened = state._replace(
            step=state.step / 4, gain=state.gain / 4, num_steps=state.num_steps + 1
        )
        is_better = (value >= state.value) & jnp.isfinite(gain)
        return jax.tree.map(functools.partial(jnp.where, is_better), moved, shortened)

    def goes_on(state: _NewtonState) -> Array:
        return (state.gain > _GAIN_AT_MODE) & (state.num_steps < _MAX_NEWTON_STEPS)

    unknown = jnp.asarray(jnp.inf, float)
    first = _NewtonState(start, -unknown, jnp.eye(len(start)), 0 * start, unknown, jnp.asarray(0))
    last = lax.while_loop(goes_on, advance, first)
    return last.point + jnp.where(last.gain > _GAIN_AT_MODE, 0.0, last.step), last.root


def _inverse_root(curvature: Array) -> Array:
    """A triangular root of the inverse. Where the density is not concave, a diagonal one."""
    size, sizes = len(curvature), jnp.abs(jnp.diagonal(curvature))
    # A density with kinks, such as Laplace's, has no curvature.
    fallback = jnp.diag(jnp.where(sizes > 0, sizes, 1.0) ** -0.5)
    if size in _NODES_PER_AXIS:  # Gram and Schmidt's method beats a call to LAPACK for each.
        columns: list[Array] = []
        for column in jnp.eye(size):
            for earlier in columns:
                column -= jnp.sum(earlier * _times(curvature, column)) * earlier
            columns.append(column * lax.rsqrt(jnp.sum(column * _times(curvature, column))))
        root = jnp.stack(columns, -1)
    else:
        lower = jnp.linalg.cholesky(curvature)
        root = jax.scipy.linalg.solve_triangular(lower.T, jnp.eye(size))
    return jnp.where(jnp.isfinite(root).all(), root, fallback)


def _times(matrix: Array, vectors: Array) -> Array:
    """A matrix times each vector. Tiny products fuse better when written out."""
    if len(matrix) in _NODES_PER_AXIS:
        return jnp.sum(matrix * vectors[..., None, :], -1)
    return vectors @ matrix.T


def _alternatives(
    log_joint: LogJoint, layout: Layout, shared: Array, own: OwnValues, index: Array
) -> Array:
    """The log-density with one discrete number set to each of its values, from the lowest up."""
    lowest, counts = jnp.asarray(layout.levels).T
    steps = jnp.arange(max(count for _, count in layout.levels))

    def at(step: Array) -> Array:
        value = lowest[index] + jnp.minimum(step, counts[index] - 1)
        is_changed = jnp.arange(len(counts)) == index
        return log_joint(shared, own.free, jnp.where(is_changed, value, own.discrete))

    return jnp.where(steps < counts[index], jax.vmap(at)(steps), -jnp.inf)


def _gibbs(
    log_joint: LogJoint, layout: Layout, shared: Array, start: OwnValues, key: Array
) -> Array:
    """The discrete sites after a few sweeps of a Gibbs sampler."""
    lowest, count = jnp.asarray(layout.levels)[:, 0], len(layout.levels)
    widest = max(each for _, each in layout.levels)
    noise = jax.random.gumbel(key, (_GIBBS_SWEEPS * count, widest))

    def update(turn: Array, discrete: Array) -> Array:
        index = turn % count
        logits = _alternatives(log_joint, layout, shared, OwnValues(start.free, discrete), index)
        drawn = lowest[index] + jnp.argmax(logits + noise[turn])
        return discrete.at[index].set(jnp.where(jnp.isfinite(logits).any(), drawn, discrete[index]))

    return lax.fori_loop(0, len(noise), update, start.discrete)


def _summed_one_at_a_time(log_joint: LogJoint, layout: Layout) -> LogJoint:
    """The log-density with each discrete number summed out, while the others are held.

    That is exact where they are independent given the rest, as the classes of rows are.
    """

    def summed(shared: Array, free: Array, discrete: Array) -> Array:
        each = functools.partial(
            _alternatives, log_joint, layout, shared, OwnValues(free, discrete)
        )
        held = log_joint(shared, free, discrete)
        alternatives = jax.vmap(each)(jnp.arange(len(discrete)))
        return held + jax.nn.logsumexp(alternatives - held, -1).sum()

    return jax.jit(summed)
