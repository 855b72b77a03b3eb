"""Compile quickly. Most of a first call is compilation, which takes time by the kernel."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from .execution import is_tracing
from .options import SHORT_AXIS, quick_jit

LIGHT_ELEMENTS = 2**17  # With more in all particles, even one pass is worth optimising.
_SPARE_MAPS = 25_000  # Room for a pipeline with its gradient, twice over.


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


@functools.cache
def _program(fn: Callable, hot: bool, plain_sums: bool) -> Callable:
    return quick_jit(_on_packed(fn), hot, plain_sums)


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
