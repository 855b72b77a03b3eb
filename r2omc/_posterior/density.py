"""A smooth, normalised density fitted to the particles.

It is a Gaussian mixture in logit or log coordinates, so it is zero outside the prior's
support. The support is kept as plain arrays, which a saved posterior can hold.
"""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._errors import ModelError
from .._numerics.selecting import take, where
from .._numerics.statistics import finite_or, resample
from .._prior.base import Chart
from .._prior.support import Simplex
from .._problem.model import flatten
from .._sampling.mixture import Mixture, fit_mixture
from .._types import Flag, LogWeights, Scalar

Flat = Float[Array, " elements"]

_POINTS = 4096
_SIZES = np.array([1, 2, 4, 8, 16])  # The numbers of components to choose among.
_CORRELATED_LIMIT = 128  # With more parameters, the fit is one diagonal normal.
_FIT_STEPS = 40
_CLIMBS, _CLIMB_LENGTHS = 40, 2.0 ** -np.arange(8)


class Domain(eqx.Module):
    """Bounds of the flattened parameters, and the kind of each array among them."""

    low: Array
    high: Array
    shapes: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    kinds: tuple[str, ...] = eqx.field(static=True)  # "box", "simplex" or "manifold".

    @classmethod
    def of(cls, supports: PyTree) -> "Domain":
        parts = Chart(supports).parts
        low, high = zip(*(part.bounds() for part in parts), strict=True)
        kinds = tuple(
            "simplex"
            if isinstance(part, Simplex)
            else "box"
            if part.size == math.prod(part.shape)
            else "manifold"
            for part in parts
        )
        bounds = jax.lax.stop_gradient((flatten(low), flatten(high)))
        return cls(*bounds, tuple(part.shape for part in parts), kinds)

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
        return inside

    def free(self, flat: Flat) -> tuple[Array, Scalar]:
        """Unbounded coordinates, and the log |det Jacobian| of the map to them."""
        if "manifold" in self.kinds:
            raise ModelError(
                "The prior lies on a curved set, such as correlation matrices, where the "
                "posterior has no density. Use `sample` or `expectation`."
            )
        coordinates, log_det = [], jnp.zeros(())
        for kind, value, low, high in self._each(flat):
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


class Density(eqx.Module):
    domain: Domain
    mixture: Mixture

    def log_prob(self, flat: Flat) -> Scalar:
        free, log_det = self.domain.free(flat)
        log_prob = self.mixture.log_prob(free[None])[0] + log_det
        return where(self.domain.contains(flat), log_prob, -jnp.inf)

    def mode(
        self, particles: Float[Array, "particles elements"], log_weights: LogWeights
    ) -> Flat:
        """Climb from the likeliest particle, without leaving the particles' range."""
        weights = jnp.exp(log_weights)
        start = particles[jax.vmap(self.log_prob)(particles).argmax()]
        centred = particles - start
        centred -= weights @ centred
        low, high = particles.min(axis=0), particles.max(axis=0)

        def climb(_: Array, point: Flat) -> Flat:
            # The particles' covariance sets the scale, and keeps a simplex's sum.
            step = (weights * (centred @ jax.grad(self.log_prob)(point))) @ centred
            trials = jnp.clip(
                point + jnp.append(0, _CLIMB_LENGTHS)[:, None] * step, low, high
            )
            trials = finite_or(trials, point)
            return trials[jax.vmap(self.log_prob)(trials).argmax()]

        return jax.lax.fori_loop(0, _CLIMBS, climb, start)


def fit_density(
    domain: Domain,
    particles: Float[Array, "particles elements"],
    log_weights: LogWeights,
    ess: Scalar,
) -> Density:
    """The mixture whose number of components has the best information criterion."""
    chosen = particles[resample(log_weights, _POINTS, jr.key(0))]
    points = jax.lax.stop_gradient(jax.vmap(domain.free)(chosen)[0])
    dim = points.shape[1]
    if dim > _CORRELATED_LIMIT:
        mean, sd = points.mean(axis=0), points.std(axis=0)
        return Density(
            domain,
            Mixture(
                jnp.zeros(1), mean[None], jnp.diag(sd)[None], jnp.diag(1 / sd)[None]
            ),
        )

    def fit(used: Array) -> tuple[Mixture, Scalar]:
        mixture = fit_mixture(points, int(_SIZES[-1]), used, _FIT_STEPS)
        penalty = used * (dim + 1) * (dim + 2) / 4 * jnp.log(ess)
        return mixture, ess * mixture.log_prob(points).mean() - penalty

    mixtures, scores = jax.lax.map(fit, jnp.asarray(_SIZES))
    return Density(domain, take(mixtures, jnp.nanargmax(scores)))
