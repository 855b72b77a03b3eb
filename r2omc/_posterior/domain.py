"""The prior's support as plain arrays, which a saved posterior can hold."""

import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._errors import ModelError
from .._numerics.selecting import where
from .._numerics.statistics import finite_or
from .._prior.base import Bijector
from .._prior.support import INTEGER, Kind, Simplex
from .._problem.model import flatten
from .._types import Flag, Scalar

Flat = Float[Array, " elements"]


class Domain(eqx.Module):
    """Bounds of the flattened parameters, and the kind of each array among them."""

    low: Float[Array, "*batch elements"]
    high: Float[Array, "*batch elements"]
    shapes: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    kinds: tuple[Kind, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, supports: PyTree) -> "Domain":
        parts = Bijector(supports).parts
        low, high = zip(*(part.bounds() for part in parts), strict=True)
        kinds: tuple[Kind, ...] = tuple(part.kind for part in parts)
        shapes = tuple(part.shape for part in parts)
        return cls(flatten(low), flatten(high), shapes, kinds)

    def elements(self, *kinds: Kind) -> Bool[np.ndarray, " elements"]:
        """Which of the flattened parameters are of these kinds."""
        sizes = [math.prod(shape) for shape in self.shapes]
        return np.repeat([kind in kinds for kind in self.kinds], sizes)

    @property
    def continuous(self) -> Bool[np.ndarray, " elements"]:
        return ~self.elements(INTEGER, "fixed")

    def split(self, flat: Flat) -> list[Array]:
        ends = np.cumsum([math.prod(shape) for shape in self.shapes])
        return [
            part.reshape(shape)
            for part, shape in zip(jnp.split(flat, ends[:-1]), self.shapes, strict=True)
        ]

    def _each(self, flat: Flat) -> zip:
        return zip(
            self.kinds,
            self.split(flat),
            self.split(self.low),
            self.split(self.high),
            strict=True,
        )

    def contains(self, flat: Flat) -> Flag:
        inside = ((flat >= self.low) & (flat <= self.high)).all()
        for kind, value, _, _ in self._each(flat):
            inside &= (
                Simplex(value.shape).contains(value) if kind == "simplex" else True
            )
        return inside & (flat == jnp.round(flat)).all(where=self.elements(INTEGER))

    def free(self, flat: Flat) -> tuple[Array, Scalar]:
        """Unbounded coordinates, and the log |det Jacobian| of the map to them.

        Integers come first, as they are, and fixed parameters are left out.
        """
        if "manifold" in self.kinds:
            raise ModelError(
                "The prior lies on a curved set, such as correlation matrices, where the "
                "posterior has no density. Use `sample` or `expectation`."
            )
        coordinates, log_det = [flat[self.elements(INTEGER)]], jnp.zeros(())
        for kind, value, low, high in self._each(flat):
            if kind in (INTEGER, "fixed"):
                continue
            if kind == "simplex":
                coordinates.append(Simplex(value.shape).unconstrain(value))
                log_det -= jnp.log(
                    jnp.maximum(value, jnp.finfo(value.dtype).tiny)
                ).sum()
                continue
            (below, has_low), (above, has_high) = (
                _log_gap(value, low),
                _log_gap(value, high),
            )
            both = has_low & has_high
            # The logit is log1p of a small number near the middle, and loses no digits.
            middle, half = (
                where(both, (low + high) / 2, 0),
                where(both, (high - low) / 2, 1),
            )
            central = both & (jnp.abs(value - middle) < half / 2)
            logit = 2 * jnp.arctanh(where(central, (value - middle) / half, 0))
            free = where(
                central, logit, where(has_low | has_high, below - above, value)
            )
            coordinates.append(free.ravel())
            log_det += (where(both, jnp.log(2 * half), 0) - below - above).sum()
        return jnp.concatenate(coordinates), log_det


def _log_gap(value: Array, bound: Array) -> tuple[Array, Array]:
    exists, limits = jnp.isfinite(bound), jnp.finfo(value.dtype)
    bound = finite_or(bound, 0)
    gap = jnp.maximum(
        jnp.abs(value - bound), limits.eps * jnp.abs(bound) / 2 + limits.tiny
    )
    return where(exists, jnp.log(gap), 0), exists
