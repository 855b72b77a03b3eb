"""Compile quickly. Most of a first call is compilation, which takes time by the kernel."""

import functools
import gc
from collections.abc import Callable
from concurrent.futures import Executor, Future, ThreadPoolExecutor, wait
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from .execution import is_tracing
from .options import SHORT_AXIS, quick_jit
from .pieces import PLANS, Effort, Plan

LIGHT_ELEMENTS = 2**17  # With more in all particles, even one pass is worth optimising.
_SPARE_MAPS = 25_000  # Room for a pipeline with its gradient, twice over.
_THREADS: ContextVar[Executor | None] = ContextVar("threads", default=None)
_SEEN: set[int] = set()  # A wrong answer from it costs time, and changes no result.


def _is_dynamic(leaf: Any) -> bool:
    return eqx.is_array(leaf) or isinstance(leaf, jax.ShapeDtypeStruct)


class _Packed(eqx.Module):
    """A PyTree with all but its arrays, or their shapes, made static."""

    arrays: list
    rest: tuple = eqx.field(static=True)
    structure: Any = eqx.field(static=True)

    def __init__(self, tree: PyTree):
        leaves, self.structure = jax.tree.flatten(tree)
        self.arrays = [leaf if _is_dynamic(leaf) else None for leaf in leaves]
        self.rest = tuple(None if _is_dynamic(leaf) else leaf for leaf in leaves)

    def unpack(self) -> PyTree:
        pairs = zip(self.arrays, self.rest, strict=True)
        return self.structure.unflatten([b if a is None else a for a, b in pairs])


@functools.cache  # JAX keeps one trace for each function, whatever its options.
def _on_packed(fn: Callable) -> Callable:
    def run(packed: _Packed) -> _Packed:
        return _Packed(fn(*packed.unpack()))

    run.__name__ = fn.__name__
    return run


class _Program:
    """A jitted function. A call waits for any thread that is compiling it."""

    def __init__(self, fn: Callable, effort: Effort, plain_sums: bool):
        self.jitted = quick_jit(fn, effort, plain_sums)
        self._pending: list[Future] = []

    def compile_in(self, threads: Executor, *arguments: Any) -> None:
        """Fill JAX's cache from another thread. Any error is left for the call to raise."""
        lowered = self.jitted.lower(*arguments)
        x64 = jax.dtypes.canonicalize_dtype(float).itemsize == 8  # Set for each thread.
        self._pending = [threads.submit(jax.enable_x64(x64)(lowered.compile))]

    def __call__(self, *arguments: Any) -> Any:
        if self._pending:
            wait(self._pending)
            self._pending = []
        return self.jitted(*arguments)


@functools.cache
def _program(fn: Callable, hot: bool, plain_sums: bool) -> _Program:
    return _Program(_on_packed(fn), Effort.HOT if hot else Effort.COLD, plain_sums)


class Step:
    """One call of a function, compiled with options that only an outermost `jit` may set.

    Code that is not `hot` is left unoptimised. A `precise` step keeps the digits of its
    long sums, at the cost of storing their terms. Arguments may be shapes, for all but
    `run`.
    """

    def __init__(
        self, fn: Callable, hot: bool, *arguments: PyTree, precise: bool = False
    ):
        self._packed = _Packed(arguments)
        axes = (n for leaf in self._packed.arrays for n in getattr(leaf, "shape", ()))
        self._plain_sums = not precise or max(axes, default=0) <= SHORT_AXIS
        self._fn = _program(fn, hot, self._plain_sums)

    def run(self) -> PyTree:
        return self._fn(self._packed).unpack()

    def shapes(self) -> PyTree:
        """Trace the call, and give the shapes of its result."""
        return self._fn.jitted.eval_shape(self._packed).unpack()

    def lower(self) -> None:
        """Do the part of compiling that is in Python."""
        self._fn.jitted.lower(self._packed)

    def compile_in(self, threads: Executor) -> None:
        self._fn.compile_in(threads, self._packed)

    def is_new(self) -> bool:
        """Whether this is the first time that the question is asked of such a call."""
        leaves, structure = jax.tree.flatten(self._packed)
        signature = hash((self._fn, structure, *map(jax.typeof, leaves)))
        new = signature not in _SEEN
        _SEEN.add(signature)
        return new


def summarising(fn: Callable) -> Callable:
    """`eqx.filter_jit` for a little work on each particle, which compiles sooner."""
    in_trace = eqx.filter_jit(fn)

    @functools.wraps(fn)
    def run(*arguments: PyTree) -> PyTree:
        if is_tracing():
            return in_trace(*arguments)
        sizes = (
            x if type(x) is int else np.size(x) for x in jax.tree.leaves(arguments)
        )
        return Step(fn, max(sizes) > LIGHT_ELEMENTS, *arguments, precise=True).run()

    return run


class StepInPieces(Step):
    """A step that is cut where its code is marked with an `Effort`."""

    def _plan(self, threads: Executor) -> tuple[Plan, Any]:
        token = _THREADS.set(threads)
        try:
            traced = self._fn.jitted.trace(self._packed)
        finally:
            _THREADS.reset(token)
        if traced.jaxpr not in PLANS:
            jit = functools.partial(_Program, plain_sums=self._plain_sums)
            plan = Plan(traced.jaxpr, jit)
            # The slowest go first, so that all cores finish together.
            for piece in sorted(plan.pieces, key=lambda piece: -piece.cost):
                if piece.effort is not Effort.ON_DEMAND:
                    piece.fn.compile_in(threads, *piece.shapes())
            PLANS[traced.jaxpr] = plan
        return PLANS[traced.jaxpr], traced.out_tree

    def run(self) -> PyTree:
        with ThreadPoolExecutor() as threads:
            plan, structure = self._plan(threads)
            # Between pieces, NaN and infinity are ordinary values.
            with jax.debug_nans(False), jax.debug_infs(False):
                return structure.unflatten(plan(jax.tree.leaves(self._packed))).unpack()

    def compile_in(self, threads: Executor) -> None:
        self._plan(threads)


def compiled_early(fn: Callable) -> Callable:
    """Within a `StepInPieces`, compile `fn` while the rest is still being traced.

    Its pieces then serve every step that calls it with the same shapes.
    """

    @functools.wraps(fn)
    def call(*arguments: PyTree) -> PyTree:
        if (threads := _THREADS.get()) is None:
            return fn(*arguments)
        StepInPieces(fn, True, *arguments, precise=True).compile_in(threads)
        return jax.jit(_on_packed(fn))(_Packed(arguments)).unpack()

    return call


def make_room() -> None:
    """Drop JAX's compiled programs if Linux is about to run out of memory maps.

    Each kernel takes a few of the 65,530 that a process may hold, and JAX keeps every
    program. After some twenty jitted pipelines, XLA would abort the process.
    """
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        used = Path("/proc/self/maps").read_bytes().count(b"\n")
    except (OSError, ValueError):
        return
    if used > limit - _SPARE_MAPS:
        jax.clear_caches()
        _SEEN.clear()
        gc.collect()
