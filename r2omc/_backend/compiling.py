"""Compile one stage at a time, and keep only the programs that were used lately."""

import functools
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import ParamSpec, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from .execution import is_tracing
from .options import SHORT_AXIS, quick_jit

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_LIGHT_ELEMENTS = (
    2**17
)  # With more in all particles, even one pass is worth optimising.
_KEPT_PROGRAMS = 96  # A dozen pipelines, each with its stages and a few summaries.
_SPARE_MAPS = 25_000  # Room for a pipeline with its gradient, twice over.


class _Packed(eqx.Module):
    """A PyTree with all but its arrays made static."""

    arrays: list
    rest: tuple = eqx.field(static=True)
    structure: Hashable = eqx.field(static=True)


def _split(tree: PyTree) -> tuple[list, tuple, Hashable]:
    leaves, structure = jax.tree.flatten(tree)
    arrays = [leaf if eqx.is_array(leaf) else None for leaf in leaves]
    # With its type, because 1, 1.0 and True are equal.
    rest = tuple(
        (type(leaf), leaf) if array is None else None
        for leaf, array in zip(leaves, arrays, strict=True)
    )
    return arrays, rest, structure


def _join(arrays: list, rest: tuple, structure: Hashable) -> PyTree:
    pairs = zip(arrays, rest, strict=True)
    leaves = [array if other is None else other[1] for array, other in pairs]
    return jax.tree.unflatten(structure, leaves)  # pyright: ignore[reportArgumentType]


@functools.lru_cache(_KEPT_PROGRAMS)
def _program(
    fn: Callable, options: tuple | None, rest: tuple, structure: Hashable, shapes: tuple
) -> Callable:
    """A new function for each signature, since JAX frees a program with its function."""

    def run(arrays: list) -> _Packed:
        return _Packed(*_split(fn(*_join(arrays, rest, structure))))

    run.__name__ = fn.__name__
    return jax.jit(run) if options is None else quick_jit(run, *options)


def _call(
    fn: Callable, arguments: tuple, hot: bool | None, precise: bool = False
) -> PyTree:
    arrays, rest, structure = _split(arguments)
    shapes = tuple(array.shape for array in arrays if array is not None)
    long = precise and any(n > SHORT_AXIS for shape in shapes for n in shape)
    options = None if hot is None else (hot, not long)
    packed = _program(fn, options, rest, structure, shapes)(arrays)
    return _join(packed.arrays, packed.rest, packed.structure)


def bounded_jit(fn: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """`eqx.filter_jit` for positional arguments, which lets go of its old programs."""

    @functools.wraps(fn)
    def run(*arguments: PyTree) -> PyTree:
        return _call(fn, arguments, None)

    return run  # pyright: ignore[reportReturnType]


def compiled(
    *, hot: bool = True, precise: bool = False
) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """Make a function a stage: compiled alone in a plain call, and inlined in a trace.

    Only an outermost `jit` may set XLA's options. Code that is not `hot` is left
    unoptimised. A `precise` stage keeps the digits of its long sums, at the cost of
    storing their terms.
    """

    def decorate(fn: Callable) -> Callable:
        @functools.wraps(fn)
        def run(*arguments: PyTree) -> PyTree:
            return (
                fn(*arguments) if is_tracing() else _call(fn, arguments, hot, precise)
            )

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
