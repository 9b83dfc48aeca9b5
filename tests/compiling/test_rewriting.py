"""Indices are worked out ahead only where their mask is fixed, and no result changes."""

import jax
import jax.numpy as jnp
import numpy as np

from privsample_ppl.compiling.interpreter import is_nonzero
from privsample_ppl.compiling.rewriting import with_constant_indices
from privsample_ppl.compiling.tracing import nested


@jax.jit
def picked(matrix):
    positive = jnp.nonzero(matrix > 0, size=2)
    return {"lower": matrix[jnp.tril_indices(3, -1)], "positive": matrix[positive]}


def test_results_stay_and_only_the_mask_that_reads_an_argument_is_left():
    quick = with_constant_indices(picked)
    found = jax.jit(quick)(np.arange(9.0).reshape(3, 3) - 4)
    np.testing.assert_array_equal(found["lower"], [-1, 2, 3])
    np.testing.assert_array_equal(found["positive"], [1, 2])
    jaxprs = nested(jax.make_jaxpr(quick)(np.eye(3)))
    assert sum(is_nonzero(each) for jaxpr in jaxprs for each in jaxpr.eqns) <= 1
