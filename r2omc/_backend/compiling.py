"""Compile one step at a time, and keep only the programs that were used lately."""

import contextvars
import functools
import os
from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import eval_context
from jaxtyping import PyTree

from .control import is_tracing
from .options import SHORT_AXIS, quick_jit

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# With more elements than this in all particles, even one pass is worth optimising.
_LIGHT_ELEMENTS = 2**17
_KEPT_PROGRAMS = 256  # The shared steps, and those of some twenty models.
_SPARE_MAPS = 25_000  # Room for a pipeline with its gradient, twice over.
_MOST_THREADS = 4  # Python traces no faster than this many threads compile.
_ARRAYS = jax.Array, np.ndarray, np.generic

# Where `compile_ahead` is at work, this holds the threads that compile.
_AHEAD = contextvars.ContextVar[ThreadPoolExecutor | None]("ahead", default=None)


class _Static(NamedTuple):
    """All of a PyTree but its arrays. A leaf has its type, because 1 == 1.0 == True."""

    structure: Hashable
    leaves: tuple[tuple[int, type, Hashable], ...]


@jax.tree_util.register_dataclass
@dataclass
class _Packed:
    arrays: list
    static: _Static = field(metadata={"static": True})

    @classmethod
    def of(cls, tree: PyTree) -> "_Packed":
        leaves, structure = jax.tree.flatten(tree)
        others = tuple(
            (index, type(leaf), leaf)
            for index, leaf in enumerate(leaves)
            if not isinstance(leaf, _ARRAYS)
        )
        for index, _, _ in reversed(others):
            del leaves[index]
        return cls(leaves, _Static(structure, others))

    def tree(self) -> PyTree:
        leaves = list(self.arrays)
        for index, _, leaf in self.static.leaves:
            leaves.insert(index, leaf)
        return jax.tree.unflatten(self.static.structure, leaves)  # pyright: ignore[reportArgumentType]

    def shapes(self) -> tuple[tuple[int, ...], ...]:
        return tuple([array.shape for array in self.arrays])


def _strongly_typed(array: jax.Array) -> jax.Array:
    """The next step would be compiled once for a weak type, and again for a strong one."""
    weak = jax.typeof(array).weak_type
    return jax.lax.convert_element_type(array, array.dtype) if weak else array


@functools.lru_cache(_KEPT_PROGRAMS)
def _program(
    fn: Callable, hot: bool | None, precise: bool, static: _Static, shapes: tuple
) -> Callable:
    """A new function for each signature, since JAX frees a program with its function."""

    def run(arrays: list) -> _Packed:
        token = _AHEAD.set(None)  # The steps within this one are part of it.
        try:
            packed = _Packed.of(fn(*_Packed(arrays, static).tree()))
        finally:
            _AHEAD.reset(token)
        return packed if hot is None else jax.tree.map(_strongly_typed, packed)

    run.__name__ = fn.__name__
    long = precise and any(n > SHORT_AXIS for shape in shapes for n in shape)
    return jax.jit(run) if hot is None else quick_jit(run, hot, not long)


def _call(
    fn: Callable, arguments: tuple, hot: bool | None, precise: bool = False
) -> PyTree:
    packed = _Packed.of(arguments)
    program = _program(fn, hot, precise, packed.static, packed.shapes())
    if (threads := _AHEAD.get()) is None:
        return program(packed.arrays).tree()
    with eval_context():
        traced = program.trace([jax.typeof(x) for x in packed.arrays])  # pyright: ignore[reportFunctionMemberAccess]
        threads.submit(traced.lower().compile)
    return jax.tree.map(jnp.zeros_like, traced.out_info).tree()


@functools.lru_cache(_KEPT_PROGRAMS)
def _compile_all(fn: Callable, static: _Static, types: tuple) -> None:
    threads = ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_THREADS))
    token = _AHEAD.set(threads)
    try:
        jax.eval_shape(
            lambda x: _Packed.of(fn(*_Packed(x, static).tree())), list(types)
        )
        threads.shutdown()
    finally:
        _AHEAD.reset(token)
        threads.shutdown(wait=False, cancel_futures=True)


def compile_ahead(fn: Callable, *arguments: PyTree) -> None:
    """Compile the steps that `fn(*arguments)` would take, side by side, and run none.

    Left alone, a first call would trace a step, wait for XLA, and only then trace the
    next. Here `fn` is traced with zeros for each step's results, while other threads
    compile. The call that follows finds the programs in JAX's cache.
    """
    if is_tracing():
        return
    packed = _Packed.of(arguments)
    # Where an array is tied to devices, so is each program, in ways that only a run shows.
    if not any(getattr(x, "committed", False) for x in packed.arrays):
        _compile_all(fn, packed.static, tuple(map(jax.typeof, packed.arrays)))


def decided(flag: jax.Array, likely: bool) -> jax.Array | bool:
    """A Python bool in a plain call, so that only one of two ways need be compiled.

    `compile_ahead` prepares for the `likely` one. In a trace the flag stays an array.
    """
    if _AHEAD.get() is not None:
        return likely
    return flag if is_tracing() else bool(flag)


def bounded_jit(fn: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """`eqx.filter_jit` for positional arguments, which lets go of its old programs."""

    @functools.wraps(fn)
    def run(*arguments: PyTree) -> PyTree:
        return _call(fn, arguments, None)

    return run  # pyright: ignore[reportReturnType]


def compiled(
    *, hot: bool = True, precise: bool = False
) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """Make a function a step: compiled alone in a plain call, and inlined in a trace.

    Only an outermost `jit` may set XLA's options. Code that is not `hot` is left
    unoptimised. A `precise` step keeps the digits of its long sums, at the cost of
    storing their terms.
    """

    def decorate(fn: Callable) -> Callable:
        @functools.wraps(fn)
        def run(*arguments: PyTree) -> PyTree:
            if _AHEAD.get() is None and is_tracing():
                return fn(*arguments)
            return _call(fn, arguments, hot, precise)

        return run

    return decorate


def summarising(fn: Callable) -> Callable:
    """`bounded_jit` for a little work on each particle, which compiles sooner."""

    @functools.wraps(fn)
    def run(*arguments: PyTree) -> PyTree:
        if is_tracing():
            return _call(fn, arguments, None)
        leaves = jax.tree.leaves(arguments)
        size = max(x if type(x) is int else np.size(x) for x in leaves)
        return _call(fn, arguments, bool(size > _LIGHT_ELEMENTS), precise=True)

    return run


def make_room() -> None:
    """Drop JAX's compiled programs if Linux is about to run out of memory maps.

    Each kernel takes a few of the 65,530 that a process may hold, and a user's own `jit`
    keeps every program. After some twenty jitted pipelines, XLA would abort the process.
    """
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        used = Path("/proc/self/maps").read_bytes().count(b"\n")
    except (OSError, ValueError):
        return
    if used > limit - _SPARE_MAPS:
        jax.clear_caches()
