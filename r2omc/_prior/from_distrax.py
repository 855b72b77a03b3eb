"""distrax distributions as priors. distrax itself has no notion of support."""

import math
from typing import Any

import distrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from .._errors import ModelError
from .._types import Flag, Scalar
from .base import AbstractForeignPrior, within
from .support import AbstractSupport, Interval, Mapped, Simplex

_REAL = (
    distrax.Normal,
    distrax.Laplace,
    distrax.Logistic,
    distrax.Gumbel,
    distrax.MultivariateNormalFromBijector,
)
_WITH_ATOMS = (distrax.Clipped, distrax.Deterministic, distrax.Quantized)
_POSITIVE_ARGUMENTS = ("scale", "concentration", "rate", "alpha", "beta", "range")


def _parts(distribution: Any) -> list:
    """The distributions that this one is built from."""
    if isinstance(distribution, distrax.Independent | distrax.Transformed):
        return [distribution.distribution]
    if isinstance(distribution, distrax.MixtureSameFamily):
        return [distribution.components_distribution]
    if isinstance(distribution, distrax.MixtureOfTwo):
        return [distribution._component_a, distribution._component_b]
    return []


def _is_elementwise(bijector: Any) -> bool:
    if isinstance(bijector, distrax.Block | distrax.Inverse):
        return _is_elementwise(bijector.bijector)
    if isinstance(bijector, distrax.Chain):
        return all(_is_elementwise(link) for link in bijector.bijectors)
    return bijector.event_ndims_in == 0


def _hull(mixture: Any, shape: tuple[int, ...]) -> AbstractSupport:
    """A support that holds those of all the components."""
    supports = [_support(part) for part in _parts(mixture)]
    if all(isinstance(support, Simplex) for support in supports):
        return Simplex(shape)
    ends = jnp.stack([jnp.stack(support.bounds()) for support in supports], axis=1)
    if isinstance(mixture, distrax.MixtureSameFamily):
        ends = jnp.moveaxis(ends[:, 0], 1 + len(mixture.batch_shape), 1)
    # Whether a mapped support is bounded is known only from values.
    plain = [support for support in supports if isinstance(support, Interval)]
    known = len(plain) == len(supports)
    low = ends[0].min(0) if known and all(s.low is not None for s in plain) else None
    high = ends[1].max(0) if known and all(s.high is not None for s in plain) else None
    return Interval(shape, low, high)


def _support(distribution: Any) -> AbstractSupport:
    shape = (*distribution.batch_shape, *distribution.event_shape)
    if isinstance(distribution, _REAL):
        return Interval(shape)
    if isinstance(distribution, distrax.Uniform):
        return Interval(shape, distribution.low, distribution.high)
    if isinstance(distribution, distrax.Gamma):
        return Interval(shape, low=0.0)
    if isinstance(distribution, distrax.Beta):
        return Interval(shape, 0.0, 1.0)
    if isinstance(distribution, distrax.VonMises):
        return Interval(shape, -math.pi, math.pi)
    if isinstance(distribution, distrax.Dirichlet):
        return Simplex(shape)
    if isinstance(distribution, distrax.Independent):
        return _support(distribution.distribution)
    if isinstance(distribution, distrax.Transformed):
        base, bijector = _support(distribution.distribution), distribution.bijector
        if base.shape != shape:
            raise ModelError(
                f"A Transformed prior has shape {shape}, but its base distribution has "
                f"shape {base.shape}. Give the base distribution the full shape."
            )
        forward, inverse = bijector.forward_and_log_det, bijector.inverse
        return Mapped(shape, base, forward, inverse, _is_elementwise(bijector))
    if _parts(distribution):
        return _hull(distribution, shape)
    raise ModelError(
        f"The support of the prior {type(distribution).__name__} is unknown. Subclass "
        "r2omc.AbstractPrior, and return the support from its `support` method."
    )


def is_continuous(distribution: Any) -> bool:
    discrete = (
        distrax.Bernoulli,
        distrax.Categorical,
        distrax.Multinomial,
        *_WITH_ATOMS,
    )
    return not isinstance(distribution, discrete) and all(
        is_continuous(part) for part in _parts(distribution)
    )


def _is_valid(distribution: Any) -> Flag:
    valid = jnp.array(True)
    for name in _POSITIVE_ARGUMENTS:
        value = getattr(distribution, name, None)
        if isinstance(value, jax.Array):
            valid &= ((value > 0) & jnp.isfinite(value)).all()
    for part in _parts(distribution):
        valid &= _is_valid(part)
    return valid


def _log_prob(distribution: Any, value: Array) -> Array:
    if not isinstance(distribution, distrax.MixtureOfTwo):
        return distribution.log_prob(value)
    # One component may give NaN outside its own support, where the other has mass.
    first, second = (
        jnp.nan_to_num(_log_prob(part, value), nan=-jnp.inf, neginf=-jnp.inf)
        for part in _parts(distribution)
    )
    return jnp.logaddexp(
        jnp.log(distribution.prob_a) + first, jnp.log(distribution.prob_b) + second
    )


class DistraxPrior(AbstractForeignPrior):
    """A distrax distribution, whose batch axes are independent parameters."""

    def sample(self, key: PRNGKeyArray) -> Array:
        return self.distribution.sample(seed=key)

    def log_prob(self, theta: Any) -> Scalar:
        theta = jnp.asarray(theta, float)
        return within(self.support(), theta, _log_prob(self.distribution, theta))

    def support(self) -> AbstractSupport:
        return _support(self.distribution)

    def is_valid(self) -> Flag:
        return _is_valid(self.distribution)


def simplified(distribution: Any) -> Any:
    """The same distribution, in a form whose arrays are all PyTree leaves.

    `MultivariateNormalDiag` hides its arrays in bound methods, where `vmap` and `grad`
    cannot reach them and `jit` leaks them.
    """
    if isinstance(distribution, distrax.Joint):
        return distribution.distributions
    if isinstance(distribution, distrax.MultivariateNormalDiag):
        return distrax.Normal(distribution.loc, distribution.scale_diag)
    if isinstance(distribution, distrax.CategoricalUniform):
        edges = jnp.linspace(
            distribution.low, distribution.high, distribution.num_bins + 1, axis=-1
        )
        bins = distrax.Uniform(edges[..., :-1], edges[..., 1:])
        choice = distrax.Categorical(logits=distribution.logits)
        return distrax.MixtureSameFamily(choice, bins)
    return distribution
