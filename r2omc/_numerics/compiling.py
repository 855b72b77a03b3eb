"""Compile quickly. A first call is mostly compilation, at some 20 ms for each kernel."""

import functools
import gc
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jaxlib.version
from jaxtyping import PyTree

# Reductions handed to a library are not fused, which costs more than it gains here.
_NO_LIBRARY_CALLS = {"xla_cpu_experimental_ynn_fusion_type": ""}
# XLA refuses an option that it does not know, so each is tied to the releases tested.
_CPU_OPTIONS: dict[tuple, dict[str, Any]] = {
    (0, 10): {"xla_cpu_use_fusion_emitters": False, **_NO_LIBRARY_CALLS},
    (0, 12): {"xla_cpu_use_new_xtile_lowering": False, **_NO_LIBRARY_CALLS},
}
# XLA splits each sum into a tree of kernels, for a fifth of the compile time. Only a sum
# over a longer axis than this needs the digits that the tree keeps.
_PLAIN_SUMS, _SHORT_AXIS = {"xla_disable_hlo_passes": "tree_reduction_rewriter"}, 4096
_SPARE_MAPS = 25_000  # Room for a pipeline with its gradient, twice over.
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


@functools.cache
def _jitted(fn: Callable, hot: bool, plain_sums: bool) -> Any:
    options: dict[str, Any] = {}
    if jax.default_backend() == "cpu":
        options = _CPU_OPTIONS.get(jaxlib.version.__version_info__[:2], {})
        options = {**options, "xla_backend_optimization_level": int(hot)}
        options |= _PLAIN_SUMS if plain_sums else {}
    flags = os.environ.get("XLA_FLAGS", "")  # The user's own choices stand.
    options = {name: value for name, value in options.items() if name not in flags}
    return jax.jit(_on_packed(fn), compiler_options=options)


class Step:
    """One call of a function, compiled with options that only an outermost `jit` may set.

    Code that is not `hot` is left unoptimised: it compiles three times as fast, and runs
    four times as slowly. A `precise` step keeps the digits of its long sums, at the cost
    of storing their terms. Arguments may be shapes, for all but `run`.
    """

    def __init__(
        self, fn: Callable, hot: bool, *arguments: PyTree, precise: bool = False
    ):
        self._packed = _Packed(arguments)
        axes = (n for leaf in self._packed.arrays for n in getattr(leaf, "shape", ()))
        self._fn = _jitted(fn, hot, not precise or max(axes, default=0) <= _SHORT_AXIS)

    def run(self) -> PyTree:
        return self._fn(self._packed).unpack()

    def shapes(self) -> PyTree:
        """Trace the call, and give the shapes of its result."""
        return self._fn.eval_shape(self._packed).unpack()

    def compile_in(self, threads: ThreadPoolExecutor) -> None:
        """Fill JAX's cache from another thread. Any error is left for `run` to raise."""
        lowered = self._fn.lower(self._packed)
        x64 = jax.dtypes.canonicalize_dtype(float).itemsize == 8  # Set for each thread.
        threads.submit(jax.enable_x64(x64)(lowered.compile))

    def is_new(self) -> bool:
        """Whether this is the first time that the question is asked of such a call."""
        leaves, structure = jax.tree.flatten(self._packed)
        signature = hash((self._fn, structure, *map(jax.typeof, leaves)))
        new = signature not in _SEEN
        _SEEN.add(signature)
        return new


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
