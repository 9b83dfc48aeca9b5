"""Under a JAX that breaks what records rely on, no program serves a second client."""

import gc
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

from privsample_ppl.compiling import freezing, programs
from privsample_ppl.compiling.self_check import POINT


@pytest.fixture(autouse=True)
def cleared(monkeypatch):
    """A process that has not checked yet. Other tests keep their compiled programs."""
    calls = []
    monkeypatch.setattr(jax, "clear_caches", lambda: calls.append(True))
    monkeypatch.setattr(gc, "collect", lambda: None)
    freezing.can_reuse_programs.cache_clear()
    yield calls
    freezing.can_reuse_programs.cache_clear()


def terse_text(patch):
    patch.setattr(freezing, "str", lambda jaxpr: "{ lambda ; ... }", raising=False)


def hidden_constants(patch):
    patch.setattr(freezing, "str", lambda jaxpr: without_digits(str(jaxpr)), raising=False)
    patch.setattr(freezing, "Literal", type("Renamed", (), {}))


def without_digits(text):
    return "".join(letter for letter in text if not letter.isdigit())


def hidden_inner_calls(patch):
    patch.setattr(freezing, "nested", lambda jaxpr: [jaxpr])
    patch.setattr(freezing, "str", lambda jaxpr: repr(len(jaxpr.eqns)), raising=False)


def users_rules_in_trusted_files(patch):
    patch.setattr(freezing, "_PLAIN_RULES", (Path(Path(__file__).anchor), Path()))


def renamed_callback(patch):
    closed = jax.make_jaxpr(lambda x: jax.pure_callback(abs, POINT, x))(POINT)
    patch.setattr(closed.eqns[0].primitive, "name", "host_call")


def references_hidden_from_the_collector(patch):
    patch.setattr(gc, "get_objects", list)


def copies_of_another_type(patch):
    patch.setattr(freezing, "_converted_copies", lambda closed: [])


def removed_attribute(patch):
    patch.setattr(freezing, "_has_own_derivative", lambda jaxpr: jaxpr.no_longer_there)


def test_this_jax_passes_without_clearing_a_cache(cleared):
    assert freezing.can_reuse_programs()
    assert not cleared


@pytest.mark.parametrize(
    "change",
    [
        terse_text,
        hidden_constants,
        hidden_inner_calls,
        users_rules_in_trusted_files,
        renamed_callback,
        references_hidden_from_the_collector,
        copies_of_another_type,
        removed_attribute,
    ],
)
def test_a_changed_jax_is_noticed_and_nothing_is_reused(change, monkeypatch, cleared):
    change(monkeypatch)
    with pytest.warns(UserWarning, match="compiled anew"):
        first = freezing.freeze(Partial(jnp.sin), POINT)
    assert first.func != freezing.freeze(Partial(jnp.sin), POINT).func
    assert len(cleared) == 2


def test_without_the_check_such_a_jax_would_serve_the_previous_client(monkeypatch):
    def results():
        call = programs.compiled()(lambda function: function(0.0))
        return [call(freezing.freeze(Partial(each), POINT)) for each in (jnp.sin, jnp.cos)]

    terse_text(monkeypatch)
    with pytest.warns(UserWarning, match="compiled anew"):
        np.testing.assert_array_equal(results(), [0, 1])
    with monkeypatch.context() as unchecked:
        unchecked.setattr(freezing, "can_reuse_programs", lambda: True)
        np.testing.assert_array_equal(results(), [0, 0])
