"""Control flow that Python drives in a plain call, and that is compiled in a trace.

An algorithm is written once, as these loops over `compiled` steps. In a plain call a step
is compiled when it is first reached, so a branch that is never taken costs nothing. A step
that is given only arrays is shared by all models of the same shape. Between steps, Python
can show progress and take a Ctrl-C. Under `jit` the same code is one program.
"""

from collections.abc import Callable, Sequence
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.core import eval_context
from jax.extend.core import get_opaque_trace_state
from jaxtyping import Array, PyTree

State = TypeVar("State")


def is_tracing() -> bool:
    """Whether this call is inside `jit`, `vmap`, `grad` or another transformation."""
    state = get_opaque_trace_state()
    with eval_context():
        return state != get_opaque_trace_state()


def while_loop(
    running: Callable[[State], Array], step: Callable[[State], State], state: State
) -> State:
    """`lax.while_loop`. `running` should only read a flag that `step` has computed."""
    if is_tracing():
        return jax.lax.while_loop(running, step, state)
    while running(state):
        state = step(state)
    return state


def cond(
    condition: Array, chosen: Callable[[], State], otherwise: Callable[[], State]
) -> State:
    """`lax.cond`."""
    if is_tracing():
        return jax.lax.cond(condition, chosen, otherwise)
    return chosen() if condition else otherwise()


def switch(index: Array, branches: Sequence[Callable[[], State]]) -> State:
    """`lax.switch`."""
    return jax.lax.switch(index, branches) if is_tracing() else branches[int(index)]()


def repeat(count: Array, most: int | None, body: Callable, state: PyTree) -> PyTree:
    """`fori_loop`. Given `most`, a static bound on `count`, it has a reverse mode."""
    if most is None:
        return jax.lax.fori_loop(0, count, body, state)

    @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
    def step(state: PyTree, index: Array) -> tuple[PyTree, None]:
        return jax.lax.cond(index < count, body, lambda _, s: s, index, state), None

    return jax.lax.scan(step, state, jnp.arange(most))[0]


def when(condition: Array, fn: Callable[[], PyTree]) -> PyTree:
    """In a trace, the result of `fn` if `condition` holds, and else zeros at no cost."""
    static = []

    @jax.jit  # So that `eval_shape` and `cond` share one trace.
    def run() -> PyTree:
        arrays, rest = eqx.partition(fn(), eqx.is_array)
        static.append(rest)
        return arrays

    shapes = run.eval_shape()
    arrays = jax.lax.cond(condition, run, lambda: jax.tree.map(jnp.zeros_like, shapes))
    return eqx.combine(arrays, static[0])
