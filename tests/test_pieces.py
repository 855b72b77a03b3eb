"""A step that is compiled in pieces computes what it would as one program."""

import gc

import hypothesis
import hypothesis.strategies as st
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest

from r2omc._numerics.compiling import StepInPieces, compiled_early
from r2omc._numerics.interpreter import call_for_tracing
from r2omc._numerics.keys import from_words
from r2omc._numerics.pieces import Effort, Plan

KEY = jr.key(0)


@Effort.COLD()
def nested_loops(x, rounds, words):
    """Has a key, constants, a swap and an unchanged value in the state of its loop."""
    table = np.arange(3.0)

    @Effort.ON_DEMAND()
    def rare(x):
        return jnp.sin(x) + table, 1

    def one_round(state):
        x, y, key, fixed, taken, count = state
        key, draw_key = jr.split(key)
        with Effort.HOT():
            x = jax.lax.fori_loop(0, count, lambda i, x: x / 2 + i, x)
        x, more = jax.lax.cond(count == 2, rare, lambda x: (x, 0), x)
        return y + jr.normal(draw_key, (3,)), x, key, fixed, taken + more, count + 1

    start = x, jnp.zeros(3), from_words(words), (2.0, KEY), 0, 0
    x, y, key, (factor, _), taken, _ = jax.lax.while_loop(
        lambda state: state[-1] < rounds, one_round, start
    )
    return {"x": x * factor, "y": y, "words": jr.key_data(key), "taken": taken}


def arguments(rounds):
    return jnp.array([1.0, -2.0, 3.0]), jnp.array(rounds), jnp.array([1, 2], jnp.uint32)


@hypothesis.given(st.integers(0, 6))
@hypothesis.example(0)
def test_pieces_agree_with_one_program(rounds):
    found = StepInPieces(nested_loops, True, *arguments(rounds)).run()
    expected = jax.jit(nested_loops)(*arguments(rounds))
    assert found["taken"] == (rounds > 2)
    np.testing.assert_array_equal(found["words"], expected["words"])
    for name in "xy":
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-5, atol=1e-6)
        assert found[name].dtype == expected[name].dtype


def test_each_mark_makes_a_piece_and_a_rare_one_runs_only_when_needed():
    called = []

    def recording(fn, effort):
        return lambda *values: called.append(fn) or fn(*values)

    plan = Plan(jax.make_jaxpr(nested_loops)(*arguments(0)), recording)
    efforts = [piece.effort for piece in plan.pieces]
    assert efforts.count(Effort.HOT) == efforts.count(Effort.ON_DEMAND) == 1
    plan([*arguments(2)])
    assert len(set(called)) == len(plan.pieces) - 1
    plan([*arguments(3)])
    assert len(set(called)) == len(plan.pieces)


def test_a_batched_loop_with_marks_stays_whole():
    def batched(x, rounds, words):
        return jax.vmap(nested_loops, (None, 0, None))(x, rounds, words)

    found = StepInPieces(batched, True, *arguments([1, 4])).run()
    expected = batched(*arguments([1, 4]))
    np.testing.assert_allclose(found["x"], expected["x"], rtol=1e-5, atol=1e-6)


def test_a_weakly_typed_array_may_enter_pass_between_and_leave_the_pieces():
    def weak(x):
        with Effort.COLD():
            sign = jnp.where(x > 0, 1.0, -1.0)
        return sign * x, 2 * sign

    size, doubled = StepInPieces(weak, True, jnp.full(2, -3.0)).run()
    np.testing.assert_array_equal(size, [3, 3])
    np.testing.assert_array_equal(doubled, [-2, -2])


def test_nan_may_pass_between_pieces_while_debugging():
    def masked(x):
        with Effort.COLD():
            logs = jnp.log(x)
        return jnp.nansum(logs)

    with jax.debug_nans(True):
        total = StepInPieces(masked, True, jnp.array([-1.0, np.e])).run()
    assert total == pytest.approx(1)


def test_an_early_part_is_compiled_once_and_agrees_with_one_program():
    early = compiled_early(lambda *values: nested_loops(*values))
    compiled = []

    @Effort.COLD()
    def twice(x, rounds, words):
        def body(state):
            found = early(state[0], rounds, state[1])
            return found["x"], found["words"], state[2] + 1

        return jax.lax.while_loop(lambda state: state[2] < 2, body, (x, words, 0))

    def record(event, seconds, **details):
        compiled.append(event.endswith("backend_compile_duration"))

    found = StepInPieces(twice, True, *arguments(3)).run()
    jax.monitoring.register_event_duration_secs_listener(record)
    try:
        once = StepInPieces(lambda *x: early(*x), True, *arguments(3)).run()
    finally:
        jax.monitoring.unregister_event_duration_listener(record)
    assert compiled
    assert not any(compiled)
    expected = jax.jit(twice)(*arguments(3))
    np.testing.assert_allclose(found[0], expected[0], rtol=1e-5)
    np.testing.assert_array_equal(found[1], expected[1])
    np.testing.assert_allclose(once["x"], nested_loops(*arguments(3))["x"], rtol=1e-5)


def test_an_early_part_may_be_given_a_closure_over_traced_values():
    apply = compiled_early(lambda fn, x: fn(x))

    def shifted(x):
        total = x.sum()
        return apply(lambda x: x + total, x)

    found = StepInPieces(shifted, True, jnp.array([1.0, 2.0])).run()
    np.testing.assert_array_equal(found, [4, 5])


def test_a_large_trace_is_spared_the_young_collections():
    made = call_for_tracing(lambda: [[] for _ in range(100_000)])
    assert any(each is made for each in gc.get_objects(generation=2))


def test_frozen_objects_stay_frozen():
    gc.freeze()
    try:
        call_for_tracing(lambda: [[] for _ in range(100_000)])
        assert gc.get_freeze_count() > 10_000
    finally:
        gc.unfreeze()


@pytest.mark.parametrize("enabled", [True, False])
def test_garbage_collection_is_left_as_it_was(enabled):
    (gc.enable if enabled else gc.disable)()
    try:
        assert not call_for_tracing(gc.isenabled)
        with pytest.raises(KeyError):
            call_for_tracing({}.pop, "absent")
        assert gc.isenabled() == enabled
    finally:
        gc.enable()
