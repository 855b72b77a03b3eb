"""Compile quickly. A first call is mostly compilation, at some 20 ms for each kernel."""

import functools
import gc
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jaxlib.version

# Reductions handed to a library are not fused, which costs more than it gains here.
_NO_LIBRARY_CALLS = {"xla_cpu_experimental_ynn_fusion_type": ""}
# XLA refuses an option that it does not know, so each is tied to the releases tested.
_CPU_OPTIONS: dict[tuple, dict[str, Any]] = {
    (0, 10): {"xla_cpu_use_fusion_emitters": False, **_NO_LIBRARY_CALLS},
    (0, 12): {"xla_cpu_use_new_xtile_lowering": False, **_NO_LIBRARY_CALLS},
}
_SPARE_MAPS = 25_000  # Room for a pipeline with its gradient, twice over.


@functools.cache
def compiled(fn: Callable, hot: bool) -> Callable:
    """`eqx.filter_jit` with options that only an outermost `jit` may set.

    Code that is not `hot` is left unoptimised: it compiles three times as fast, and runs
    four times as slowly.
    """
    options: dict[str, Any] = {}
    if jax.default_backend() == "cpu":
        options = _CPU_OPTIONS.get(jaxlib.version.__version_info__[:2], {})
        options = {**options, "xla_backend_optimization_level": int(hot)}
    flags = os.environ.get("XLA_FLAGS", "")  # The user's own choices stand.
    options = {name: value for name, value in options.items() if name not in flags}
    return eqx.filter_jit(fn, compiler_options=options)  # pyright: ignore[reportCallIssue]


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
        gc.collect()
