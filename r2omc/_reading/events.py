"""What an observation says about an array, and the probability of that.

Going back from an output, a point becomes another point through an invertible map, an
interval through rounding or a threshold, and several cases through a fold or a switch.
"""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._numerics.selecting import where
from .._numerics.statistics import log_total
from .._program import families
from .._program.graph import Node
from .sweep import Sweep, pick

SAFE = (
    0.5  # Every inverse is finite here, so it stands in for values that do not count.
)
_WHOLE = 1e-3  # How far from a whole number the inverse of a count's map may land.
_ROUNDING = 8  # Floating-point steps that an inverse may be off by.
_NEGLIGIBLE = 1e-3  # The share that the last term of a truncated sum may have.

Switch = Any  # An array of booleans, or a Python one if it is known while tracing.


def both(a: Switch, b: Switch) -> Switch:
    return b if a is True else a if b is True else a & b


def either(a: Switch, b: Switch) -> Switch:
    if a is True or b is True:
        return True
    return b if a is False else a if b is False else a | b


def choose(condition: Switch, chosen: Any, otherwise: Any) -> Any:
    if isinstance(condition, bool):
        return chosen if condition else otherwise
    return where(condition, chosen, otherwise)


def slack(value: Array) -> Array:
    """The rounding error of a value that has been through a few operations."""
    limits = jnp.finfo(jnp.result_type(value, float))
    size = jnp.abs(jax.lax.stop_gradient(value))
    return _ROUNDING * limits.eps * where(size < jnp.inf, size, 0) + limits.tiny**0.8


def is_whole(value: Array) -> Array:
    return jnp.abs(value - jnp.round(value)) <= _WHOLE + slack(value)


@dataclass(frozen=True)
class Event:
    """low ≤ x ≤ high, for each element.

    Attributes:
        point: Whether x is one value, held in both `low` and `high`.
        log_slope: log |dx / dy| at such a point, for the output y.
        possible: False where no x would give the observation.
        certain: True where any x would.
    """

    low: Array
    high: Array
    point: Switch = False
    log_slope: Any = 0.0
    possible: Switch = True
    certain: Switch = False

    @classmethod
    def at(cls, value: Array, **rest: Any) -> "Event":
        return cls(value, value, True, **rest)

    def but(self, **changes: Any) -> "Event":
        return dataclasses.replace(self, **changes)

    def given(self, condition: Switch) -> "Event":
        return self.but(possible=both(self.possible, condition))

    def except_where(self, condition: Array) -> "Event":
        """Harmless values take the place of these, which may have no inverse."""
        low = where(condition, SAFE, self.low)
        high = low if self.point is True else where(condition, SAFE, self.high)
        return self.but(low=low, high=high)

    def between(self, low: Any, high: Any) -> "Event":
        """An interval in this event's place."""
        return self.but(low=low, high=high, point=False, log_slope=0.0)

    def holds(self, value: Array) -> Array:
        margin = choose(self.point, slack(value), 0)
        return (self.low <= value + margin) & (value - margin <= self.high)

    def within(self, least: Any, most: Any) -> "Event":
        """The part of this event that lies in a range."""
        inside = (self.high >= least) & (self.low <= most)
        low = where(inside, jnp.maximum(self.low, least), SAFE)
        if self.point is True:
            return self.but(low=low, high=low).given(inside)
        high = where(inside, jnp.minimum(self.high, most), SAFE)
        return self.but(low=low, high=high).given(inside)

    def through(
        self, inverse: Callable, log_slope: Callable, rising: Switch = True
    ) -> "Event":
        """The event for x = inverse(y), a monotone map. `log_slope` takes y and x."""
        if self.point is True:
            value = inverse(self.low)
            slope = self.log_slope + log_slope(self.low, value)
            return self.but(low=value, high=value, log_slope=slope)

        def end(y: Array) -> Array:
            """An infinite end would turn every derivative into NaN."""
            limit = jax.lax.stop_gradient(inverse(y))
            finite = jnp.isfinite(limit) & jnp.isfinite(y)
            return where(finite, inverse(where(finite, y, SAFE)), limit)

        low, high, slope = end(self.low), end(self.high), 0.0
        if self.point is not False:
            y = where(self.point, self.low, SAFE)
            slope = self.log_slope + log_slope(y, inverse(y))
        return self.but(
            low=choose(rising, low, high),
            high=choose(rising, high, low),
            log_slope=slope,
        )

    def _spelled_out(self) -> "Event":
        """The same event, with the whole line in place of `certain`."""
        if self.certain is False:
            return self
        low = where(self.certain, -jnp.inf, self.low)
        high = where(self.certain, jnp.inf, self.high)
        point = self.point is not False and both(self.point, ~self.certain)
        return Event(low, high, point, self.log_slope, self.possible)

    def __and__(self, other: "Event") -> "Event":
        a, b = self._spelled_out(), other._spelled_out()
        possible = both(a.possible, b.possible)
        low, high = jnp.maximum(a.low, b.low), jnp.minimum(a.high, b.high)
        # A point keeps its own value, and with it its derivative.
        start, end = (
            choose(a.point, a.low, choose(b.point, b.low, x)) for x in (low, high)
        )
        margin = choose(point := either(a.point, b.point), slack(low), 0)
        log_slope = choose(a.point, a.log_slope, b.log_slope)
        return Event(start, end, point, log_slope, both(possible, low <= high + margin))


@dataclass(frozen=True)
class Site:
    """Elements of a draw, one for each element of an event.

    Without a node, it is the order of two values, which has no probability of its own.
    """

    node: Node | None
    flat: bytes
    pair: tuple = ()

    @classmethod
    def of(cls, node: Node | None, index: np.ndarray, pair: tuple = ()) -> "Site":
        return cls(node, index.astype(np.int64).tobytes(), pair)

    @property
    def index(self) -> np.ndarray:
        return np.frombuffer(self.flat, np.int64)


@dataclass(frozen=True)
class Case:
    """One way for the observation to come about: all of these events at once.

    Attributes:
        last: Whether more cases were left out after this one.
    """

    events: dict[Site, Event] = field(default_factory=dict)
    possible: Switch = True
    last: Switch = False

    def __and__(self, other: "Case") -> "Case":
        events = dict(self.events)
        for site, event in other.events.items():
            events[site] = events[site] & event if site in events else event
        possible = both(self.possible, other.possible)
        return Case(events, possible, either(self.last, other.last))


def jointly(first: list[Case], second: list[Case]) -> list[Case]:
    return [a & b for a in first for b in second]


class Score(NamedTuple):
    """Terms of a log likelihood, and what they show of the fit.

    Attributes:
        squares: Squared standard residuals, and inf where there is none.
        truncated: Whether a sum over roots left out terms that matter.
    """

    log: Array
    squares: Array
    truncated: Array


def parameters(node: Node, index: np.ndarray, values: Sweep) -> list[Array]:
    """A draw's parameters at some of its elements."""
    shape = node.outputs[0].shape
    return [
        pick(jnp.reshape(values[var], (-1, *var.shape[len(shape) :])), index)
        for var in node.inputs
    ]


def _square(family: Any, x: Array, params: list, log_prob: Array) -> Array:
    """A normal's squared residual, or a count's deviance."""
    if family is families.NORMAL:
        return x**2
    if family is families.POISSON:
        return 2 * (family.log_prob(x, x) - log_prob)
    if family is families.BINOMIAL:
        return 2 * (family.log_prob(x, params[0], x / params[0]) - log_prob)
    return jnp.full_like(x, jnp.inf)


def _at_point(node: Node, event: Event, params: list) -> tuple[Array, Array]:
    family, x = node.params["family"], choose(event.point, event.low, SAFE)
    count = jnp.round(x) if family.discrete else x
    if family.event:
        rows = [a.reshape(-1, node.outputs[0].shape[-1]) for a in (count, *params)]
        log_prob = family.log_prob(*rows).ravel()
    else:
        log_prob = family.log_prob(count, *params)
    square = choose(event.point, _square(family, count, params, log_prob), jnp.inf)
    if family.discrete:
        return where(is_whole(x), log_prob, -jnp.inf), square
    return log_prob + event.log_slope, square


def _in_interval(node: Node, event: Event, params: list) -> Array:
    family = node.params["family"]
    low, high = jnp.broadcast_arrays(
        choose(event.point, -jnp.inf, event.low),
        choose(event.point, jnp.inf, event.high),
    )
    return family.log_between(low, high, *params)


def _measure(site: Site, event: Event, values: Sweep) -> tuple[Any, Any]:
    log, square = 0.0, jnp.inf
    if site.node is not None:
        params = parameters(site.node, site.index, values)
        if event.point is not False:
            log, square = _at_point(site.node, event, params)
        if event.point is not True:
            log = choose(event.point, log, _in_interval(site.node, event, params))
    log, square = choose(event.certain, 0, log), choose(event.certain, jnp.inf, square)
    return choose(event.possible, log, -jnp.inf), square


def score(cases: list[Case], size: int, values: Sweep) -> Score:
    """The probability, or the density, of each element: the sum over its cases."""
    logs, squares, lasts = [], [], []
    for case in cases:
        measured = [_measure(*item, values) for item in case.events.items()]
        log = functools.reduce(jnp.add, (x for x, _ in measured), jnp.zeros(size))
        # NaN marks a failed run, which no observation came from.
        log = where(both(case.possible, log < jnp.inf), log, -jnp.inf)
        square = functools.reduce(jnp.fmin, (x for _, x in measured), jnp.inf)
        # An order alone says nothing about the values that it is the order of.
        bare = bool(case.events) and all(site.node is None for site in case.events)
        logs.append(log.reshape(-1, size))
        squares.append(where(log > -jnp.inf, square, jnp.inf).reshape(-1, size))
        if (last := either(case.last, bare)) is not False:
            lasts.append(where(last, log, -jnp.inf).reshape(-1, size))
    log, square = jnp.concatenate(logs), jnp.concatenate(squares)
    stacked = len(log) > len(cases)
    total = log_total(log, axis=0) if stacked else _add_up([x[0] for x in logs])
    truncated = jnp.zeros(size, bool)
    if lasts:
        truncated = jnp.concatenate(lasts).max(axis=0) - total > np.log(_NEGLIGIBLE)
    return Score(total, square.min(axis=0), truncated)


def _add_up(logs: list[Array]) -> Array:
    """log Σ exp over a few arrays, in elementwise operations that fuse."""
    if len(logs) == 1:
        return logs[0]
    lowest = jnp.finfo(logs[0].dtype).min
    top = jax.lax.stop_gradient(functools.reduce(jnp.maximum, logs, lowest))
    total = functools.reduce(jnp.add, (jnp.exp(log - top) for log in logs))
    return where(total > 0, jnp.log(where(total > 0, total, 1)) + top, -jnp.inf)
