"""Spare a trace two of CPython's costs. Neither changes a result."""

import gc
from collections.abc import Callable
from typing import Any

_FRAME_WORDS = 2**16  # Gets a block of 1 MB, of which half is left for deeper frames.
_LEFT_BY_A_TRACE = 50_000  # New objects. A call that traces nothing leaves hundreds.
_FROZEN_AT_START = 1000  # Python 3.12 freezes a few hundred objects of its own.


def _spare_the_young() -> None:
    """What a trace leaves lives on in JAX's caches, so move it to the oldest generation.

    It would otherwise be searched twice on its way there. Objects that the caller has
    frozen must stay so, and then nothing is moved.
    """
    if (
        gc.get_count()[0] > _LEFT_BY_A_TRACE
        and gc.get_freeze_count() <= _FROZEN_AT_START
    ):
        gc.freeze()
        gc.unfreeze()


def call_for_tracing(fn: Callable, *arguments: Any) -> Any:
    """`fn(*arguments)`, with no search for cyclic garbage and with room for deep calls.

    The search is a sixth of the time of a trace. An eighth goes on the stack: CPython
    keeps frames in blocks of 16 kB, and asks the system for one each time that calls
    cross an edge. This function's frame is made large, so that it opens one large block.
    """
    enabled = gc.isenabled()
    gc.disable()
    try:
        return fn(*arguments)
    finally:
        if enabled:
            _spare_the_young()
            gc.enable()


call_for_tracing.__code__ = call_for_tracing.__code__.replace(co_stacksize=_FRAME_WORDS)
