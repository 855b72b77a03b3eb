"""Smooth maps from the real line onto an interval, element by element."""

import abc

import equinox as eqx
import jax.numpy as jnp
from jax.nn import sigmoid
from jaxtyping import Array, Float

from .._backend.storing import beside, keep
from .._numerics.selecting import where

Elements = Float[Array, " n"]
Gaps = Float[Array, "2 n"]

_NEAREST = 0.02  # An optimiser's step leaves this share of the way to a bound.


def _shrink(change: Elements) -> Elements:
    return jnp.log1p(jnp.maximum(change, _NEAREST - 1))


def floored_log(value: Array) -> Array:
    return jnp.log(jnp.maximum(value, jnp.finfo(value.dtype).tiny))


class AbstractMap(eqx.Module):
    @abc.abstractmethod
    def forward(self, x: Elements) -> tuple[Elements, Elements]:
        """The values, and the log of each one's slope."""

    @abc.abstractmethod
    def inverse(self, value: Elements) -> Elements:
        """The inverse of `forward`."""

    @abc.abstractmethod
    def advance(self, x: Elements, step: Elements) -> Elements:
        """x + step to first order, along a path that is straight in the value."""

    @abc.abstractmethod
    def gaps(self, x: Elements) -> Gaps:
        """The distance from each bound, in any unit. inf if there is none."""


class Line(AbstractMap):
    """value = x."""

    def forward(self, x: Elements) -> tuple[Elements, Elements]:
        return x, jnp.zeros_like(x)

    def inverse(self, value: Elements) -> Elements:
        return value

    def advance(self, x: Elements, step: Elements) -> Elements:
        return x + step

    def gaps(self, x: Elements) -> Gaps:
        return jnp.full((2, len(x)), jnp.inf)


class Ray(AbstractMap):
    """value = end ± exp(x)."""

    end: Elements
    rising: bool = eqx.field(static=True)

    def forward(self, x: Elements) -> tuple[Elements, Elements]:
        return (self.end + jnp.exp(x) if self.rising else self.end - jnp.exp(x)), x

    def inverse(self, value: Elements) -> Elements:
        return floored_log(value - self.end if self.rising else self.end - value)

    def advance(self, x: Elements, step: Elements) -> Elements:
        return x + _shrink(step)

    def gaps(self, x: Elements) -> Gaps:
        return jnp.stack([jnp.exp(x), jnp.full_like(x, jnp.inf)])


class Segment(AbstractMap):
    """The logistic map, shifted so that x = 0 gives zero if zero is inside.

    It cancels no digits, so a narrow posterior stays resolved in a very wide interval.
    """

    low: Elements
    high: Elements

    def _offset(self) -> tuple[Array, Elements]:
        """Whether zero is inside, and if so its logit."""
        inside = (self.low < 0) & (self.high > 0)
        odds = where(inside, -self.low, 1) / where(inside, self.high, 1)
        return inside, jnp.log(odds)

    def forward(self, x: Elements) -> tuple[Elements, Elements]:
        low, high, (inside, offset) = self.low, self.high, self._offset()
        sign = where(x > 0, 1.0, -1.0)
        end, logit = where(x > 0, high, low), sign * (x + offset)
        odds = jnp.exp(-logit)
        share = 1 / (1 + odds)
        # Fused with the rest it is not vectorised, which costs tempering a fifth.
        across = -end * share * keep(jnp.expm1(-sign * x))
        value = where(inside, across, end - sign * (high - low) * odds * share)
        return value, jnp.log(high - low) + 2 * beside(jnp.log, share) - logit

    def inverse(self, value: Elements) -> Elements:
        logit = floored_log(value - self.low) - floored_log(self.high - value)
        return logit - self._offset()[1]

    def advance(self, x: Elements, step: Elements) -> Elements:
        below, above = self.gaps(x)
        return x + _shrink(above * step) - _shrink(-below * step)

    def gaps(self, x: Elements) -> Gaps:
        logit = x + self._offset()[1]
        return jnp.stack([sigmoid(logit), sigmoid(-logit)])
