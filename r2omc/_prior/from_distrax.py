"""distrax distributions as priors. distrax itself has no notion of support."""

import distrax
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree

from .._errors import ModelError
from .._types import Flag
from . import composition
from .base import AbstractForeignPrior, as_held
from .composition import PriorDistribution
from .support import AbstractSupport, Bounded, Integers, Interval, Simplex

_REAL = (
    distrax.Normal,
    distrax.Laplace,
    distrax.Logistic,
    distrax.Gumbel,
    distrax.MultivariateNormalFromBijector,
)
_POSITIVE_ARGUMENTS = ("scale", "concentration", "rate", "alpha", "beta", "range")


def _parts(distribution: distrax.Distribution) -> list[distrax.Distribution]:
    """The distributions that this one is built from."""
    if isinstance(
        distribution, distrax.Independent | distrax.Transformed | distrax.Quantized
    ):
        return [distribution.distribution]
    if isinstance(distribution, distrax.MixtureSameFamily):
        return [distribution.components_distribution]
    if isinstance(distribution, distrax.MixtureOfTwo):
        return [distribution._component_a, distribution._component_b]
    return []


def _is_elementwise(bijector: distrax.Bijector) -> bool:
    if isinstance(bijector, distrax.Block | distrax.Inverse):
        return _is_elementwise(bijector.bijector)
    if isinstance(bijector, distrax.Chain):
        return all(_is_elementwise(link) for link in bijector.bijectors)
    return bijector.event_ndims_in == 0


def _support(distribution: distrax.Distribution) -> AbstractSupport:
    """The support of a distribution that is not composed of others."""
    shape = (*distribution.batch_shape, *distribution.event_shape)
    name = type(distribution).__name__
    if isinstance(distribution, _REAL):
        return Interval(shape)
    if isinstance(distribution, distrax.Uniform):
        ends = distribution.low, distribution.high
        if any(not isinstance(end, Tracer) and np.isinf(end).any() for end in ends):
            raise composition.is_improper("Uniform with an infinite bound")
        return Bounded(shape, *ends)
    if isinstance(distribution, distrax.Gamma):
        return Interval(shape, low=0.0)
    if isinstance(distribution, distrax.Beta):
        return Bounded(shape, 0.0, 1.0)
    if isinstance(distribution, distrax.VonMises):
        return composition.circle(shape)
    if isinstance(distribution, distrax.Dirichlet):
        return Simplex(shape)
    if isinstance(distribution, distrax.OneHotCategorical | distrax.Multinomial):
        raise composition.has_tied_counts(name)
    if isinstance(distribution, distrax.Bernoulli):
        return Integers(shape, 0, 1)
    if isinstance(distribution, distrax.Categorical):
        return Integers(shape, 0, distribution.num_categories - 1)
    if isinstance(distribution, distrax.Quantized):
        return Integers(shape, distribution.low, distribution.high)
    if isinstance(distribution, distrax.Clipped | distrax.Deterministic):
        raise composition.has_atoms(name)
    raise ModelError(
        f"The support of the prior {name} is unknown. Subclass "
        "r2omc.AbstractPrior, and return the support from its `support` method."
    )


def _arrays(value: ArrayLike, log_det: ArrayLike) -> tuple[Array, Array]:
    return jnp.asarray(value), jnp.asarray(log_det)


def _transformed(distribution: distrax.Transformed) -> PriorDistribution:
    base, bijector = _composed(distribution.distribution), distribution.bijector
    shape = (*distribution.batch_shape, *distribution.event_shape)
    if base.support.shape != shape:
        raise ModelError(
            f"A Transformed prior has shape {shape}, but its base distribution has "
            f"shape {base.support.shape}. Give the base distribution the full shape."
        )
    return composition.transformed(
        base,
        shape,
        len(distribution.event_shape),
        lambda x: _arrays(*bijector.forward_and_log_det(x)),
        lambda y: _arrays(*bijector.inverse_and_log_det(y)),
        _is_elementwise(bijector),
    )


def _composed(distribution: distrax.Distribution) -> PriorDistribution:
    event_ndim = len(distribution.event_shape)
    if isinstance(distribution, distrax.Independent):
        inner = _composed(distribution.distribution)
        return composition.independent(inner, event_ndim - inner.event_ndim)
    if isinstance(distribution, distrax.Transformed) and not isinstance(
        distribution, _REAL
    ):
        return _transformed(distribution)
    if isinstance(distribution, distrax.MixtureSameFamily):
        log_weights = jax.nn.log_softmax(distribution.mixture_distribution.logits)
        return composition.mixture_of_batch(
            log_weights, _composed(*_parts(distribution))
        )
    if isinstance(distribution, distrax.MixtureOfTwo):
        weights = jnp.stack([distribution.prob_a, distribution.prob_b], axis=-1)
        return composition.mixture(
            jnp.log(weights), list(map(_composed, _parts(distribution)))
        )

    def log_prob(value: Array) -> Array:
        return jnp.asarray(distribution.log_prob(value))

    is_elementary = type(distribution).__module__.startswith("distrax.")
    if type(distribution) is distrax.Uniform:
        # Its own takes a log of every element, for a fifth of an image's inference.
        height = -jnp.log(distribution.range)
        log_prob = lambda value: jnp.broadcast_arrays(height, value)[0]  # noqa: E731
    return PriorDistribution(
        _support(distribution), log_prob, event_ndim, is_elementary
    )


def _is_valid(distribution: distrax.Distribution) -> Flag:
    valid = jnp.array(True)
    for name in _POSITIVE_ARGUMENTS:
        value = getattr(distribution, name, None)
        if isinstance(value, jax.Array):
            valid &= ((value > 0) & jnp.isfinite(value)).all()
    if isinstance(distribution, distrax.Bernoulli | distrax.Categorical):
        valid &= ((distribution.probs >= 0) & (distribution.probs <= 1)).all()
    for part in _parts(distribution):
        valid &= _is_valid(part)
    return valid


class DistraxPrior(AbstractForeignPrior):
    """A distrax distribution, whose batch axes are independent parameters."""

    @property
    def distribution(self) -> distrax.Distribution:
        # `eqx.tree_at` may have put in a Python number, which has no shape.
        return self.structure.unflatten(
            jnp.asarray(x, float) if type(x) in (int, float) else x for x in self.leaves
        )

    def composed(self) -> PriorDistribution:
        return _composed(self.distribution)

    def sample(self, key: PRNGKeyArray) -> Array:
        return as_held(self.support(), self.distribution.sample(seed=key))

    def is_valid(self) -> Flag:
        return _is_valid(self.distribution)


def simplified(distribution: distrax.Distribution) -> PyTree:
    """The same distribution, in a form whose arrays are all PyTree leaves.

    `MultivariateNormalDiag` hides its arrays in bound methods, where `vmap` and `grad`
    cannot reach them and `jit` leaks them.
    """
    if isinstance(distribution, distrax.Joint):
        return distribution.distributions
    if isinstance(distribution, distrax.Deterministic):
        return distribution.loc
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
