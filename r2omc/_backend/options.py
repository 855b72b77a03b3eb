"""XLA's options that shorten compiling on a CPU."""

import os
from collections.abc import Callable

import jax
import jaxlib.version

_Options = dict[str, str | int]

# Reductions handed to a library are not fused, which costs more than it gains here.
_NO_LIBRARY_CALLS = {"xla_cpu_experimental_ynn_fusion_type": ""}
# XLA refuses an option that it does not know, so each is tied to the releases tested.
_CPU_OPTIONS: dict[tuple, _Options] = {
    (0, 10): {"xla_cpu_use_fusion_emitters": False, **_NO_LIBRARY_CALLS},
    (0, 12): {"xla_cpu_use_new_xtile_lowering": False, **_NO_LIBRARY_CALLS},
}
# XLA splits each sum into a tree of kernels, for a fifth of the compile time. Only a sum
# over a longer axis than this needs the digits that the tree keeps.
_SUM_IN_TREES, SHORT_AXIS = "tree_reduction_rewriter", 4096
_USE_THREADS = "cpu-parallel-task-assigner"


def _cpu_options(hot: bool, plain_sums: bool) -> _Options:
    release = jaxlib.version.__version_info__[:2]
    skipped = [_SUM_IN_TREES] * plain_sums + [_USE_THREADS] * (not hot)
    # LLVM gets 32 parts by default, and each costs time whether or not a core is free.
    parts = min(2 * (os.cpu_count() or 1), 32) if hot else 1
    options = _CPU_OPTIONS.get(release, {}) | {
        "xla_backend_optimization_level": int(hot),
        "xla_cpu_parallel_codegen_split_count": parts,
    }
    return options | ({"xla_disable_hlo_passes": ",".join(skipped)} if skipped else {})


def quick_jit(fn: Callable, hot: bool, plain_sums: bool) -> Callable:
    """`jax.jit` with these options. Only an outermost one may have any."""
    options = _cpu_options(hot, plain_sums) if jax.default_backend() == "cpu" else {}
    flags = os.environ.get("XLA_FLAGS", "")  # The user's own choices stand.
    options = {name: value for name, value in options.items() if name not in flags}
    return jax.jit(fn, compiler_options=options)
