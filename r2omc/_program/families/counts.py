"""Discrete families."""

# Each family names its parameters, where the base class takes any number.
# pyright: reportIncompatibleMethodOverride=false

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from ..graph import Var
from . import counting
from .base import Checked, Family, Pair, Shape, Support, floats
from .special import (
    log1mexp,
    log_beta_tails,
    log_binomial,
    log_gamma_tails,
    log_poisson,
)


def _log(x: Array) -> Array:
    """-inf at 0, with a gradient that is not NaN."""
    return jnp.where(x > 0, jnp.log(jnp.where(x > 0, x, 1)), -jnp.inf)


def _log_complement(p: Array) -> Array:
    return jnp.where(p < 1, jnp.log1p(-jnp.where(p < 1, p, 0)), -jnp.inf)


def _times(count: Array, log_p: Array) -> Array:
    """A count of 0 gives 0, even at a probability of 0."""
    finite = count * jnp.where(log_p > -jnp.inf, log_p, 0)
    return jnp.where((count > 0) & (log_p == -jnp.inf), -jnp.inf, finite)


def _positive(x: Array) -> Array:
    return jnp.where(x > 0, x, 1)


class Bernoulli(Family):
    """As `uniform < p`, so that a `p` outside [0, 1] acts as the nearer end."""

    name = "Bernoulli"
    discrete = True

    def _checked(self, p: Array) -> Checked:
        inside = (p >= 0) & (p <= 1)
        return ~jnp.isnan(p), [jnp.where(inside, p, p > 1)]

    def _support(self, p: Array) -> Support:
        return 0.0, 0.0, 1.0

    def _log_prob(self, x: Array, p: Array) -> Array:
        return jnp.where(x > 0, _log(p), _log_complement(p))

    def _log_tails(self, x: Array, p: Array) -> Pair:
        return _log_complement(p), _log(p)

    def sample(self, key: PRNGKeyArray, shape: Shape, p: ArrayLike) -> Array:
        (p,) = floats(p)
        return (jr.uniform(key, shape, p.dtype) < p).astype(p.dtype)

    def choices(self, p: Var) -> int | None:
        return 2


class Poisson(Family):
    name = "Poisson"
    discrete = True

    def _checked(self, rate: Array) -> Checked:
        valid = (rate >= 0) & (rate < jnp.inf)
        return valid, [jnp.where(valid, rate, 1)]

    def _support(self, rate: Array) -> Support:
        return 0.0, 0.0, jnp.where(rate > 0, jnp.inf, 0)

    def _log_prob(self, x: Array, rate: Array) -> Array:
        return jnp.where(x > 0, log_poisson(_positive(x), _positive(rate)), -rate)

    def log_prob(self, x: ArrayLike, rate: ArrayLike) -> Array:
        # The support does not involve the rate here, so that work on `x` can be shared.
        x, rate = floats(x, rate)
        valid, (rate,) = self._checked(rate)
        whole = self._contains(x, 0.0, jnp.inf)
        value = self._log_prob(jnp.where(whole, x, 0), rate)
        return jnp.where(valid & whole & ((x == 0) | (rate > 0)), value, -jnp.inf)

    def _log_tails(self, x: Array, rate: Array) -> Pair:
        above, below = log_gamma_tails(x + 1, _positive(rate))
        return below, above

    def sample(self, key: PRNGKeyArray, shape: Shape, rate: ArrayLike) -> Array:
        return counting.poisson(key, jnp.broadcast_to(floats(rate)[0], shape))


class Binomial(Family):
    """As in JAX, a fractional `n` is rounded down."""

    name = "binomial"
    discrete = True

    def _checked(self, n: Array, p: Array) -> Checked:
        counted, chance = (n >= 0) & (n < jnp.inf), (p >= 0) & (p <= 1)
        safe = [jnp.floor(jnp.where(counted, n, 1)), jnp.where(chance, p, 0.5)]
        return counted & chance, safe

    def _support(self, n: Array, p: Array) -> Support:
        return 0.0, 0.0, n

    def _log_prob(self, x: Array, n: Array, p: Array) -> Array:
        mixed, open_ = (x > 0) & (x < n), (p > 0) & (p < 1)
        r = jnp.where(open_, p, 0.5)
        inner = log_binomial(_positive(x), _positive(n - x), r, 1 - r)
        ends = _times(n, jnp.where(x > 0, _log(p), _log_complement(p)))
        return jnp.where(mixed, jnp.where(open_, inner, -jnp.inf), ends)

    def _log_tails(self, x: Array, n: Array, p: Array) -> Pair:
        open_ = (p > 0) & (p < 1)
        r = jnp.where(open_, p, 0.5)
        above, below = log_beta_tails(x + 1, _positive(n - x), r, 1 - r)
        return jnp.where(open_, below, _log(1 - p)), jnp.where(open_, above, _log(p))

    def sample(
        self, key: PRNGKeyArray, shape: Shape, n: ArrayLike, p: ArrayLike
    ) -> Array:
        n, p = (jnp.broadcast_to(x, shape) for x in floats(n, p))
        return counting.binomial(key, n, p)

    def choices(self, n: Var, p: Var) -> int | None:
        if n.value is None or not np.isfinite(n.value).all():
            return None
        return int(n.value.max(initial=0)) + 1


class Geometric(Family):
    """The number of trials up to and including the first success."""

    name = "geometric"
    discrete = True

    def _checked(self, p: Array) -> Checked:
        valid = (p > 0) & (p <= 1)
        return valid, [jnp.where(valid, p, 0.5)]

    def _support(self, p: Array) -> Support:
        return 1.0, 1.0, jnp.inf

    def _log_prob(self, x: Array, p: Array) -> Array:
        return jnp.log(p) + _times(x - 1, _log_complement(p))

    def _log_tails(self, x: Array, p: Array) -> Pair:
        above = _times(x, _log_complement(p))
        return log1mexp(above), above

    def sample(self, key: PRNGKeyArray, shape: Shape, p: ArrayLike) -> Array:
        (p,) = floats(p)
        return jnp.floor(jr.exponential(key, shape, p.dtype) / -jnp.log1p(-p)) + 1


class RandInt(Family):
    """Uniform on `low`, ..., `high - 1`. As in JAX, an empty range gives `low`."""

    name = "uniform integer"
    discrete = True

    def _checked(self, low: Array, high: Array) -> Checked:
        return True, [low, jnp.maximum(high, low + 1)]

    def _support(self, low: Array, high: Array) -> Support:
        return low, low, high - 1

    def _log_prob(self, x: Array, low: Array, high: Array) -> Array:
        return jnp.zeros_like(x) - jnp.log(high - low)

    def log_between(
        self, low: ArrayLike, high: ArrayLike, first: ArrayLike, stop: ArrayLike
    ) -> Array:
        low, high, *given = floats(low, high, first, stop)
        first, stop = self._checked(*given)[1]
        count = jnp.minimum(jnp.floor(high) + 1, stop) - jnp.maximum(
            jnp.ceil(low), first
        )
        return _log(count / (stop - first))

    def sample(
        self, key: PRNGKeyArray, shape: Shape, low: ArrayLike, high: ArrayLike
    ) -> Array:
        low, high = floats(low, high)
        return jr.randint(key, shape, low.astype(int), high.astype(int)).astype(
            low.dtype
        )

    def choices(self, low: Var, high: Var) -> int | None:
        if low.value is None or high.value is None:
            return None
        return int((high.value - low.value).max(initial=1))

    def offset(self, low: ArrayLike, high: ArrayLike) -> ArrayLike:
        return low


class Categorical(Family):
    """The logits have one more axis than the draw, at the end. They may be -inf."""

    name = "categorical"
    discrete = True

    def _log_prob(self, x: Array, logits: Array) -> Array:
        chosen = x[..., None] == jnp.arange(logits.shape[-1])
        valid, log_p = self._normalised(logits)
        value = jnp.where(chosen, log_p, 0).sum(-1)
        return jnp.where(valid & chosen.any(-1), value, -jnp.inf)

    def log_prob(self, x: ArrayLike, logits: ArrayLike) -> Array:
        return self._log_prob(*floats(x, logits))

    def _normalised(self, logits: Array) -> Pair:
        valid = jnp.isfinite(logits.max(-1)) & ~jnp.isnan(logits).any(-1)
        return valid, jax.nn.log_softmax(jnp.where(valid[..., None], logits, 0))

    def log_between(self, low: ArrayLike, high: ArrayLike, logits: ArrayLike) -> Array:
        low, high, logits = floats(low, high, logits)
        values, (valid, log_p) = jnp.arange(logits.shape[-1]), self._normalised(logits)
        chosen = (
            (low[..., None] <= values)
            & (values <= high[..., None])
            & (log_p > -jnp.inf)
        )
        some = chosen.any(-1)
        terms = jnp.where(some[..., None], jnp.where(chosen, log_p, -jnp.inf), 0)
        return jnp.where(valid & some, jax.nn.logsumexp(terms, -1), -jnp.inf)

    def sample(self, key: PRNGKeyArray, shape: Shape, logits: ArrayLike) -> Array:
        (logits,) = floats(logits)
        totals = jnp.cumsum(jnp.exp(logits - logits.max(-1, keepdims=True)), -1)
        level = (1 - jr.uniform(key, (*shape, 1), logits.dtype)) * totals[..., -1:]
        return (totals[..., :-1] < level).sum(-1).astype(logits.dtype)

    def choices(self, logits: Var) -> int | None:
        return logits.shape[-1]


class Multinomial(Family):
    """`n` is repeated along the last axis, and `p` need not sum to 1."""

    name = "multinomial"
    discrete = True
    event = True
    has_cdf = False

    def _checked(self, n: Array, p: Array) -> Checked:
        counted = (n >= 0) & (n < jnp.inf)
        total = p.sum(-1, keepdims=True)
        chance = (p >= 0).all(-1, keepdims=True) & (total > 0) & (total < jnp.inf)
        p = jnp.where(chance, p, 1)
        return counted & chance, [
            jnp.where(counted, n, 1),
            p / p.sum(-1, keepdims=True),
        ]

    def _support(self, n: Array, p: Array) -> Support:
        return 0.0, 0.0, n

    def _log_prob(self, x: Array, n: Array, p: Array) -> Array:
        """Independent Poisson counts, given their sum."""
        terms = _POISSON.log_prob(x, n * p) - _POISSON.log_prob(n, n) / x.shape[-1]
        return jnp.where(x.sum(-1, keepdims=True) == n, terms, -jnp.inf)

    def sample(
        self, key: PRNGKeyArray, shape: Shape, n: ArrayLike, p: ArrayLike
    ) -> Array:
        n, p = (jnp.moveaxis(jnp.broadcast_to(x, shape), -1, 0) for x in floats(n, p))
        shares = jnp.minimum(p / _positive(jax.lax.cumsum(p, reverse=True)), 1)

        def step(left: Array, inputs: tuple) -> Pair:
            count = counting.binomial(inputs[0], left, inputs[1])
            return left - count, count

        counts = jax.lax.scan(step, n[0], (jr.split(key, shape[-1]), shares))[1]
        return jnp.moveaxis(counts, 0, -1)


_POISSON = Poisson()
