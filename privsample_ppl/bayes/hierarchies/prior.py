"""The prior of the shared sites, over their unconstrained numbers."""

import functools
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike, NDArray

from privsample_ppl.bayes.hierarchies.joint import Arrays, JointModel, Layout, depends_on
from privsample_ppl.bayes.space import size

_NUM_DRAWS = 2000


class SharedPrior:
    """The prior's density, its quantiles, and the map to the sites' own values, in NumPy."""

    def __init__(self, joint: JointModel, layout: Layout, covariates: Arrays) -> None:
        self._joint, self._layout, self._covariates = joint, layout, covariates
        origin, key = jax.numpy.zeros(size(layout.shared_free)), jax.random.key(0)
        if depends_on(lambda inputs: joint.log_prior(layout, origin, *inputs), (covariates, key)):
            raise ValueError(
                f"Expected the prior of the shared sites {list(joint.shared)} to be the same for "
                "all clients; got one that depends on covariates or on other sites. Name those "
                "sites in `shared` too, and take the prior's parameters from public numbers."
            )

        def log_density(point: Array) -> Array:
            return joint.log_prior(layout, point, covariates, key)

        def gradient(point: Array) -> tuple[Array, Array]:
            return (jax.grad(log_density)(point),) * 2

        self._log_density = jax.jit(jax.vmap(log_density))
        self._derivatives = jax.jit(jax.jacfwd(gradient, has_aux=True))
        self._constrain = jax.jit(
            jax.vmap(lambda point: joint.constrain(layout, point, covariates))
        )

    def log_density(self, points: NDArray) -> NDArray:
        """The log-density of each row, with −inf in place of NaN."""
        values = np.asarray(self._log_density(points), float)
        return np.where(np.isnan(values), -np.inf, values)

    def derivatives(self, point: NDArray) -> tuple[NDArray, NDArray]:
        """The gradient and the Hessian of the log-density, with 0 where they overflow."""
        hessian, gradient = (
            np.nan_to_num(np.asarray(each, float), posinf=0.0, neginf=0.0)
            for each in self._derivatives(point)
        )
        return gradient, hessian

    def sites(self, points: NDArray) -> dict[str, NDArray]:
        """The shared sites by name, for each row."""
        values = self._constrain(points)
        return {name: np.asarray(values[name], float) for name in self._joint.shared}

    def point(self, values: Mapping[str, ArrayLike], others: NDArray) -> NDArray:
        """The unconstrained numbers of these sites' values. The rest are as in `others`."""
        sites: dict[str, Any] = {name: each[0] for name, each in self.sites(others[None]).items()}
        for name, value in values.items():
            if name not in sites:
                raise ValueError(
                    f"Expected values of the shared sites {list(sites)}; got {name!r}."
                )
            if np.shape(value) not in ((), sites[name].shape):
                raise ValueError(
                    f"Expected a value of shape {sites[name].shape} for {name!r}; got "
                    f"{np.shape(value)}."
                )
            sites[name] = np.broadcast_to(np.asarray(value, float), sites[name].shape)
        unconstrain = jax.jit(
            lambda own: self._joint.unconstrain(self._layout, own, self._covariates)
        )
        point = np.asarray(unconstrain(sites), float)
        if not np.isfinite(point).all():
            raise ValueError(f"Expected values inside the sites' supports; got {dict(values)}.")
        return point

    @functools.cached_property
    def is_transformed(self) -> NDArray:
        """For each number, whether it is a logarithm or the like, and not the site's own value."""
        point = np.linspace(-2.0, -1.0, size(self._layout.shared_free))
        sites, flags, start = self.sites(point[None]), [], 0
        for name, shape in self._layout.shared_free:
            free = point[start : start + int(np.prod(shape))]
            is_same = sites[name].size == free.size and np.allclose(sites[name].ravel(), free)
            flags += [not is_same] * free.size
            start += free.size
        return np.array(flags)

    @functools.cached_property
    def scale(self) -> NDArray:
        """A standard deviation for each number, from its quartiles."""
        lower, upper = np.quantile(self._draws, [0.25, 0.75], axis=0)
        scale = (upper - lower) / 1.35
        # The logarithm of a vague Gamma spans hundreds of units, which no model can work in.
        return np.where(self.is_transformed, np.clip(scale, 1e-6, 3.0), np.maximum(scale, 1e-12))

    @functools.cached_property
    def typical(self) -> NDArray:
        """The prior's medians, or 0 where that is about as typical.

        A vague prior on a scale has an extreme median. There it is the likely value nearest to 0.
        """
        wide = np.quantile(self._draws, [0.01, 0.999], axis=0)
        low, median, high = np.quantile(self._draws, [0.4, 0.5, 0.6], axis=0)
        is_extreme = self.is_transformed & (np.abs(median) > 2)
        return np.where(is_extreme, np.clip(0.0, *wide), np.where(low * high < 0, 0.0, median))

    @functools.cached_property
    def _draws(self) -> NDArray:
        draw = functools.partial(self._joint.draw_shared, self._layout, self._covariates)
        draws = jax.jit(lambda key: jax.vmap(draw)(jax.random.split(key, _NUM_DRAWS)))
        return np.nan_to_num(np.asarray(draws(jax.random.key(0)), float), posinf=1e30, neginf=-1e30)
