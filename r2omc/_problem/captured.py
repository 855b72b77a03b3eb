"""The simulator, the prior and the summary, as they were when a pipeline was built.

Each is traced on its own, with its array leaves as inputs. A trace is used again while the
rest of its part stays the same, so `eqx.tree_at` retraces only what it must.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from .._backend.keys import example_key
from .._backend.modules import with_fields
from .._distance import AbstractDistance
from .._errors import R2OMCError
from .._jaxpr.capture import (
    Closure,
    Static,
    arrays_of,
    capture_call,
    shapes_of,
    signature,
)
from .._jaxpr.frozen import FrozenFunction, freeze, is_plain_function
from .._jaxpr.pickling import reduced
from .._prior.base import AbstractPrior
from .._prior.convert import as_prior
from .._simulator import AbstractSimulator, NoiseSimulator, Simulator, as_simulator
from .captured_prior import CapturedPrior, capture_prior
from .signature import run_summary, trial_run


class _Remembered(eqx.Module):
    """What a part was traced to, and the signature of the part and its arguments."""

    result: Closure | CapturedPrior
    source: Static = eqx.field(static=True)


def _reused(
    earlier: _Remembered | None, source: PyTree, trace: Callable
) -> _Remembered:
    described = Static((signature(source), jnp.result_type(float)))
    if earlier is not None and earlier.source == described:
        return earlier
    return _Remembered(trace(), described)


def _trace(
    call: Callable, shapes: tuple, keyed: bool, fn: Callable, live: bool
) -> Closure:
    examples = (*shapes, example_key()) if keyed else shapes
    random = len(examples) - 1
    return capture_call(call, fn, *examples, num_random=random, afresh=True, live=live)


def _capture_function(
    call: Callable,
    fn: Callable,
    shapes: tuple,
    keyed: bool,
    earlier: _Remembered | None,
) -> tuple[Callable, Closure, _Remembered | None]:
    """What the pipeline keeps in place of `fn`, what runs, and the trace to remember.

    `call(fn, *shapes)` is traced, with a key too if `keyed`. All arguments but the first
    are random.
    """
    examples = (*shapes, example_key()) if keyed else shapes
    trace = functools.partial(_trace, call, shapes, keyed)
    if isinstance(fn, Closure):
        return fn, fn, None
    live = functools.partial(trace, live=True)
    if is_plain_function(fn):
        fn = freeze(fn, live, len(examples) - 1)
    if isinstance(fn, FrozenFunction):
        if fn.closure.program.arguments != signature(examples):
            fn = fn.for_other_shapes(live)
        return fn, fn.closure, None
    found = _reused(earlier, (fn, examples), lambda: trace(fn, live=False))
    assert isinstance(found.result, Closure)
    return fn, found.result.given(arrays_of(fn)), found


class Traces(eqx.Module):
    """The traces that a pipeline remembers. A frozen function holds its own."""

    prior: _Remembered | None = None
    simulator: _Remembered | None = None
    summary: _Remembered | None = None


class Captured(NamedTuple):
    """A pipeline's parts in two forms.

    Attributes:
        kept: As a user sees them, with plain functions frozen.
        running: As the stages get them, with only programs and arrays in them.
        outputs: The shapes of one output.
    """

    kept: tuple[AbstractSimulator, AbstractDistance, Traces]
    running: tuple[AbstractSimulator, CapturedPrior, AbstractDistance]
    outputs: PyTree


def _capture_prior(
    prior: AbstractPrior, earlier: _Remembered | None
) -> tuple[CapturedPrior, _Remembered | None]:
    if isinstance(prior, CapturedPrior):
        return prior, None
    trace = _reused(earlier, prior, lambda: capture_prior(prior))
    assert isinstance(trace.result, CapturedPrior)
    return with_fields(trace.result, arrays=arrays_of(prior)), trace


def _capture_simulator(
    simulator: AbstractSimulator, theta: PyTree, earlier: _Remembered | None
) -> tuple[AbstractSimulator, Simulator | NoiseSimulator, _Remembered | None]:
    if isinstance(simulator, NoiseSimulator):
        noise = jax.ShapeDtypeStruct(simulator.noise_shape, jnp.result_type(float))
        fn, closure, trace = _capture_function(
            trial_run, simulator.fn, (theta, noise), True, earlier
        )
        running = NoiseSimulator(closure, simulator.noise_shape)
        return with_fields(simulator, fn=fn), running, trace
    wraps = type(simulator) is Simulator
    fn, closure, trace = _capture_function(
        trial_run, simulator.fn if wraps else simulator, (theta,), True, earlier
    )
    return Simulator(fn) if wraps else simulator, Simulator(closure), trace


def _capture_summary(
    distance: AbstractDistance, outputs: PyTree, earlier: _Remembered | None
) -> tuple[AbstractDistance, AbstractDistance, _Remembered | None]:
    if distance.summary is None or distance._summarises_itself:
        return distance, distance, None
    fn, closure, trace = _capture_function(
        run_summary, distance.summary, (outputs,), False, earlier
    )
    return (
        with_fields(distance, summary=fn),
        with_fields(distance, summary=closure),
        trace,
    )


def capture_parts(
    simulator: AbstractSimulator,
    prior: AbstractPrior,
    distance: AbstractDistance,
    earlier: Traces,
) -> Captured:
    """Trace whatever `earlier` does not cover."""
    try:
        prior, of_prior = _capture_prior(prior, earlier.prior)
        simulator, simulate, of_simulator = _capture_simulator(
            simulator, shapes_of(prior.theta), earlier.simulator
        )
        assert isinstance(simulate.fn, Closure)
        outputs = shapes_of(simulate.fn.program.results)
        distance, measure, of_summary = _capture_summary(
            distance, outputs, earlier.summary
        )
    except R2OMCError as error:  # Without the frames of JAX's tracing.
        raise type(error)(*error.args) from None
    traces = Traces(of_prior, of_simulator, of_summary)
    return Captured((simulator, distance, traces), (simulate, prior, measure), outputs)


def _traces_of(
    simulator: Callable, prior: PyTree, distance: AbstractDistance, earlier: Traces
) -> Traces:
    return capture_parts(
        as_simulator(simulator), as_prior(prior), distance, earlier
    ).kept[2]


class PickledTraces(NamedTuple):
    """Stands for the traces of some parts in a pickle, and comes out of it as those."""

    parts: tuple[AbstractSimulator, AbstractPrior, AbstractDistance]
    traces: Traces

    def __reduce__(self) -> tuple:
        try:
            current = _traces_of(*self.parts, self.traces)
        except Exception:  # Half of a partition, or a batch, is no model to trace.
            return Traces, ()
        return reduced(current, functools.partial(_traces_of, *self.parts, Traces()))
