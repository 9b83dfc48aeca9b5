"""NumPy gives what JAX gives for a traced function."""

import jax
import jax.numpy as jnp
import numpy as np

from privsample_ppl.compiling import interpreter
from privsample_ppl.compiling.interpreter import Interpreted

X = np.random.default_rng(0).uniform(0.2, 2.0, (2, 3, 4))


def everything(x):
    whole = (10 * x).astype(int) - 9
    unary = "neg abs sign floor ceil square sqrt exp expm1 log log1p sin cos tanh logistic lgamma"
    binary = "add sub mul div max min rem pow eq ne lt le gt ge"
    return [
        *(getattr(jax.lax, name)(x) for name in [*unary.split(), "erf", "erfc", "is_finite"]),
        *(getattr(jax.lax, name)(x, x[::-1]) for name in binary.split()),
        *(whole // 4, whole % 4, jnp.where((x > 1) & ~(x > 1.5) | (x < 0.4), x**3, 1 / x)),
        *(reduce(x, (0, 2)) for reduce in (jnp.sum, jnp.prod, jnp.max, jnp.min, jnp.all, jnp.any)),
        *(jnp.einsum("abc,dbc->bda", x, x), x[0].T @ x[1], x[:, 1:, ::2].reshape(-1)),
        *(jnp.stack([x, -x], 1), jnp.concatenate([x, x], 2), jnp.arange(4) + x[:1].squeeze(0)),
        *(jax.nn.softplus(x), jnp.cumsum(x, 1), jnp.cumprod(x, 2), x[1, whole[0, 0] % 3]),
        *(*jnp.tril_indices(3), *jnp.nonzero(x > 1, size=3), *jnp.nonzero(x > 1, size=30)),
        jax.lax.linalg.triangular_solve(x[..., :3], x, left_side=True, lower=True),
        jax.lax.linalg.triangular_solve(x[..., :3], x.mT, transpose_a=True),
    ]


def test_results_equal_jaxs():
    found, expected = Interpreted(everything, X)(X), jax.jit(everything)(X)
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-4, atol=1e-5)


def test_an_operation_whose_rule_fails_is_left_to_jax(monkeypatch):
    monkeypatch.setitem(interpreter._ELEMENTWISE, "exp", lambda: None)
    np.testing.assert_allclose(Interpreted(jnp.exp, X)(X), np.exp(X), rtol=1e-6)


def test_only_what_depends_on_a_tracer_is_unknown():
    def outer(traced):
        known, unknown = Interpreted(lambda x: (x + 1, x + traced), 1.0)(1.0)
        assert (known, type(unknown)) == (2, jax.ShapeDtypeStruct)

    jax.eval_shape(outer, 0.0)
