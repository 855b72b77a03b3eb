"""Supports: where a parameter can lie, and a smooth map there from all of Rⁿ."""

import abc
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.nn import sigmoid
from jaxtyping import Array, Float

from .._backend.storing import beside
from .._numerics.selecting import where
from .._types import Flag, Scalar

Coordinates = Float[Array, " n"]

_NEAREST = 0.02  # An optimiser's step leaves this share of the way to a bound.
_SUM_TOLERANCE = 1e-4  # How far a point of a simplex may sum from one.


class AbstractSupport(eqx.Module):
    """The set of values of one array of parameters."""

    shape: eqx.AbstractVar[tuple[int, ...]]

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """The number of unconstrained coordinates."""

    @abc.abstractmethod
    def constrain(self, x: Coordinates) -> tuple[Array, Scalar]:
        """The value at unconstrained coordinates, and the map's log |det Jacobian|."""

    @abc.abstractmethod
    def unconstrain(self, value: Array) -> Coordinates:
        """The inverse of `constrain`."""

    @abc.abstractmethod
    def contains(self, value: Array) -> Flag:
        """Whether the value lies in the support."""

    @abc.abstractmethod
    def advance(self, x: Coordinates, step: Coordinates) -> Coordinates:
        """x + step to first order, along a path that is straight in the value."""

    @abc.abstractmethod
    def gaps(self, x: Coordinates) -> Float[Array, "2 n"]:
        """Each coordinate's distance from its bounds, in any unit. inf if none."""

    @abc.abstractmethod
    def bounds(self) -> tuple[Array, Array]:
        """The least and greatest value of each element, perhaps infinite."""


def _shrink(change: Array) -> Array:
    return jnp.log1p(jnp.maximum(change, _NEAREST - 1))


def _log(value: Array) -> Array:
    return jnp.log(jnp.maximum(value, jnp.finfo(value.dtype).tiny))


class Interval(AbstractSupport):
    """Arrays of a given shape with low ≤ value ≤ high. `None` is no bound."""

    shape: tuple[int, ...] = eqx.field(static=True, converter=tuple)
    low: Any = None
    high: Any = None

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def bounds(self) -> tuple[Array, Array]:
        low = -jnp.inf if self.low is None else self.low
        high = jnp.inf if self.high is None else self.high
        return jnp.full(self.shape, low, float), jnp.full(self.shape, high, float)

    def _flat_bounds(self) -> tuple[Array, Array]:
        low, high = self.bounds()
        return low.ravel(), high.ravel()

    def _offset(self) -> tuple[Array, Array]:
        """Whether zero is inside, and if so its logit."""
        low, high = self._flat_bounds()
        inside = (low < 0) & (high > 0)
        return inside, jnp.log(where(inside, -low, 1) / where(inside, high, 1))

    def constrain(self, x: Coordinates) -> tuple[Array, Scalar]:
        low, high = self._flat_bounds()
        if self.low is None and self.high is None:
            return x.reshape(self.shape), jnp.zeros(())
        if self.low is None or self.high is None:
            value = high - jnp.exp(x) if self.low is None else low + jnp.exp(x)
            return value.reshape(self.shape), x.sum()
        # The logistic map, shifted so that x = 0 gives zero and arranged to cancel no
        # digits: a narrow posterior stays resolved inside a very wide interval.
        inside, offset = self._offset()
        sign = where(x > 0, 1.0, -1.0)
        end, logit = where(x > 0, high, low), sign * (x + offset)
        odds = jnp.exp(-logit)
        share = 1 / (1 + odds)
        across = -end * share * jnp.expm1(-sign * x)
        value = where(inside, across, end - sign * (high - low) * odds * share)
        log_det = jnp.log(high - low) + 2 * beside(jnp.log, share) - logit
        return value.reshape(self.shape), log_det.sum()

    def unconstrain(self, value: Array) -> Coordinates:
        value, (low, high) = value.ravel(), self._flat_bounds()
        if self.low is None:
            return value if self.high is None else _log(high - value)
        if self.high is None:
            return _log(value - low)
        return _log(value - low) - _log(high - value) - self._offset()[1]

    def contains(self, value: Array) -> Flag:
        low, high = self.bounds()
        return ((value >= low) & (value <= high)).all()

    def advance(self, x: Coordinates, step: Coordinates) -> Coordinates:
        if self.low is None or self.high is None:
            return x + (step if self.low is self.high else _shrink(step))
        below, above = self.gaps(x)
        return x + _shrink(above * step) - _shrink(-below * step)

    def gaps(self, x: Coordinates) -> Float[Array, "2 n"]:
        none = jnp.full_like(x, jnp.inf)
        if self.low is None or self.high is None:
            return jnp.stack([none if self.low is self.high else jnp.exp(x), none])
        logit = x + self._offset()[1]
        return jnp.stack([sigmoid(logit), sigmoid(-logit)])


class Simplex(AbstractSupport):
    """Arrays that are positive and sum to one along the last axis."""

    shape: tuple[int, ...] = eqx.field(static=True, converter=tuple)

    @property
    def size(self) -> int:
        return math.prod(self.shape[:-1]) * (self.shape[-1] - 1)

    def constrain(self, x: Coordinates) -> tuple[Array, Scalar]:
        ratios = x.reshape(*self.shape[:-1], -1)
        logs = jax.nn.log_softmax(jnp.insert(ratios, ratios.shape[-1], 0, axis=-1))
        return jnp.exp(logs), logs.sum()

    def unconstrain(self, value: Array) -> Coordinates:
        return (_log(value[..., :-1]) - _log(value[..., -1:])).ravel()

    def contains(self, value: Array) -> Flag:
        return (value >= 0).all() & (jnp.abs(value.sum(-1) - 1) < _SUM_TOLERANCE).all()

    def advance(self, x: Coordinates, step: Coordinates) -> Coordinates:
        return x + jnp.arcsinh(step)

    def gaps(self, x: Coordinates) -> Float[Array, "2 n"]:
        return jnp.full((2, len(x)), jnp.inf)  # No coordinate has a bound of its own.

    def bounds(self) -> tuple[Array, Array]:
        return jnp.zeros(self.shape), jnp.ones(self.shape)


class Mapped(AbstractSupport):
    """The image of a support under a bijection, whose `forward` also gives log |det|."""

    shape: tuple[int, ...] = eqx.field(static=True, converter=tuple)
    base: AbstractSupport
    forward: Callable
    inverse: Callable
    elementwise: bool = eqx.field(static=True)

    @property
    def size(self) -> int:
        return self.base.size

    def constrain(self, x: Coordinates) -> tuple[Array, Scalar]:
        value, inner = self.base.constrain(x)
        value, outer = self.forward(value)
        return value, inner + outer.sum()

    def unconstrain(self, value: Array) -> Coordinates:
        return self.base.unconstrain(self.inverse(value))

    def contains(self, value: Array) -> Flag:
        return self.base.contains(self.inverse(value))

    def advance(self, x: Coordinates, step: Coordinates) -> Coordinates:
        return self.base.advance(x, step)

    def gaps(self, x: Coordinates) -> Float[Array, "2 n"]:
        return self.base.gaps(x)

    def bounds(self) -> tuple[Array, Array]:
        if not self.elementwise:
            return Interval(self.shape).bounds()
        ends = jnp.stack([self.forward(end)[0] for end in self.base.bounds()])
        unknown = jnp.isnan(ends).any(axis=0)
        low = where(unknown, -jnp.inf, ends.min(axis=0))
        return low, where(unknown, jnp.inf, ends.max(axis=0))


def is_support(node: object) -> bool:
    return isinstance(node, AbstractSupport)
