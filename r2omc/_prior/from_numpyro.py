"""NumPyro distributions as priors. This module is imported only when one is given.

A composed distribution's own `support` is that of its last transform or of its first
component, so the support is composed here from those of the parts.
"""

from collections.abc import Iterator

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.core import Tracer
from jaxtyping import Array, PRNGKeyArray, PyTree
from numpyro.distributions import biject_to, constraints, transforms

from .._errors import ModelError
from .._types import Flag
from . import composition
from .base import AbstractForeignPrior, as_held
from .composition import PriorDistribution
from .naming import NamedLeaves, flatten_by_name
from .support import (
    INTEGER,
    AbstractSupport,
    Bounded,
    Integers,
    Interval,
    Mapped,
    Simplex,
)

Shape = tuple[int, ...]


def _innermost(constraint: constraints.Constraint) -> constraints.Constraint:
    while isinstance(constraint, constraints.independent):
        constraint = constraint.base_constraint
    return constraint


def _declared(distribution: dist.Distribution, shape: Shape) -> AbstractSupport:
    """The support that the distribution states."""
    name = type(distribution).__name__
    if distribution.support is None:
        raise ModelError(f"The support of the prior {name} is unknown. Declare it.")
    constraint = _innermost(distribution.support)
    low = getattr(constraint, "lower_bound", None)
    high = getattr(constraint, "upper_bound", None)
    if isinstance(constraint, type(constraints.boolean)):
        return Integers(shape, 0, 1)
    if constraint.is_discrete:
        if constraint.event_dim:
            raise composition.has_tied_counts(name)
        return Integers(shape, low, high)
    if isinstance(constraint, type(constraints.simplex)):
        return Simplex(shape)
    if isinstance(constraint, type(constraints.circular)):
        return composition.circle(shape)
    if isinstance(distribution, dist.Uniform):
        ends = distribution.low, distribution.high
        if any(not isinstance(end, Tracer) and np.isinf(end).any() for end in ends):
            raise composition.is_improper("Uniform with an infinite bound")
        return Bounded(shape, *ends)
    if low is not None or high is not None or constraint is constraints.real:
        return Interval(shape, low, high)
    try:
        transform = biject_to(constraint)
    except NotImplementedError:
        raise ModelError(
            f"The prior's support, {constraint}, has no unconstrained coordinates. "
            "Put the prior on parameters that lie in an interval or a simplex."
        ) from None

    def forward(x: Array) -> tuple[Array, Array]:
        value = transform(x)
        return value, jnp.asarray(transform.log_abs_det_jacobian(x, value))

    base = Interval(transform.inverse_shape(shape))
    return Mapped(shape, base, forward, transform.inv, elementwise=False)


def _is_elementwise(transform: transforms.Transform) -> bool:
    if isinstance(transform, transforms.IndependentTransform):
        return _is_elementwise(transform.base_transform)
    if isinstance(transform, transforms.ComposeTransform):
        return all(map(_is_elementwise, transform.parts))
    return transform.domain.event_dim == transform.codomain.event_dim == 0


def _transformed(
    distribution: dist.TransformedDistribution, batch: Shape
) -> PriorDistribution:
    chain = transforms.ComposeTransform(distribution.transforms)
    shape = batch + distribution.event_shape
    base = _composed(distribution.base_dist, batch)
    summed = tuple(range(chain.codomain.event_dim - distribution.event_dim, 0))

    def log_det(before: Array, after: Array) -> Array:
        try:
            each = chain.log_abs_det_jacobian(before, after)
        except NotImplementedError:
            raise ModelError(
                "The prior has a transform that cannot be inverted, so its density is "
                "unknown. Apply that transform in the simulator."
            ) from None
        events = after.shape[: after.ndim - chain.codomain.event_dim]
        return jnp.broadcast_to(each, events).sum(summed)

    def forward(before: Array) -> tuple[Array, Array]:
        after = jnp.asarray(chain(before))
        return after, log_det(before, after)

    def inverse(after: Array) -> tuple[Array, Array]:
        before = jnp.asarray(chain.inv(after))
        return before, -log_det(before, after)

    event_ndim, elementwise = distribution.event_dim, _is_elementwise(chain)
    composed = composition.transformed(
        base, shape, event_ndim, forward, inverse, elementwise
    )
    if isinstance(_innermost(distribution.support), type(constraints.simplex)):
        return composed._replace(support=Simplex(shape))
    return composed


def _mixture(
    distribution: dist.MixtureSameFamily | dist.MixtureGeneral, batch: Shape
) -> PriorDistribution:
    log_weights = jax.nn.log_softmax(
        jnp.asarray(distribution.mixing_distribution.logits)
    )
    if isinstance(distribution, dist.MixtureSameFamily):
        each = (*batch, distribution.mixture_size)
        parts = [_composed(distribution.component_distribution, each)]
    else:
        parts = [
            _composed(part, batch) for part in distribution.component_distributions
        ]
    support = None
    if all(part.support.kind == "manifold" for part in parts):
        support = _declared(distribution, batch + distribution.event_shape)
    if isinstance(distribution, dist.MixtureSameFamily):
        return composition.mixture_of_batch(log_weights, parts[0], support)
    return composition.mixture(log_weights, parts, support)


def _composed(distribution: dist.Distribution, batch: Shape) -> PriorDistribution:
    """The distribution's support and density, broadcast to a batch shape."""

    def log_prob(value: Array) -> Array:
        return jnp.asarray(distribution.log_prob(value))

    kind = type(distribution)
    if isinstance(distribution, dist.ExpandedDistribution):
        return _composed(distribution.base_dist, batch)
    if isinstance(distribution, dist.Independent):
        ndim = distribution.reinterpreted_batch_ndims
        inner = _composed(
            distribution.base_dist, batch + distribution.event_shape[:ndim]
        )
        return composition.independent(inner, ndim)
    if isinstance(distribution, dist.MaskedDistribution):
        if distribution._mask is False:
            raise composition.is_improper("with mask(False)")
        support = _composed(distribution.base_dist, batch).support
        return PriorDistribution(support, log_prob, distribution.event_dim)
    if isinstance(distribution, dist.ImproperUniform | dist.Unit):
        raise composition.is_improper(kind.__name__)
    if isinstance(distribution, dist.FoldedDistribution):
        return composition.folded(_composed(distribution.base_dist, batch))
    if isinstance(distribution, dist.MixtureSameFamily | dist.MixtureGeneral):
        return _mixture(distribution, batch)
    # A named subclass, such as LogNormal, states a support of its own.
    if kind.support is dist.TransformedDistribution.support:
        return _transformed(distribution, batch)  # pyright: ignore[reportArgumentType]
    support = _declared(distribution, batch + distribution.event_shape)
    has_atoms = hasattr(distribution, "gate") or hasattr(distribution, "censored")
    if isinstance(distribution, dist.Delta) or (has_atoms and support.kind != INTEGER):
        raise composition.has_atoms(kind.__name__)
    is_elementary = kind.__module__.startswith("numpyro.") and not has_atoms
    return PriorDistribution(support, log_prob, distribution.event_dim, is_elementary)


def _is_valid(distribution: dist.Distribution) -> Flag:
    valid = jnp.array(True)
    for name, value in vars(distribution).items():
        constraint = distribution.arg_constraints.get(name)
        if constraint is not None and not constraints.is_dependent(constraint):
            # An infinite bound is no bound, though NumPyro does not count it as real.
            is_bound = name in ("low", "high")
            valid &= jnp.all(constraint(value) | (is_bound and jnp.isinf(value)))
        for part in value if isinstance(value, list) else [value]:
            if isinstance(part, dist.Distribution):
                valid &= _is_valid(part)
    return valid


def _by_attribute(node: PyTree) -> Iterator[PyTree]:
    """The leaves, with each object's attributes in alphabetical order."""
    if jax.tree_util.all_leaves([node]):
        yield node
        return
    children = jax.tree.leaves(node, lambda x: x is not node)
    names = {id(value): name for name, value in getattr(node, "__dict__", {}).items()}
    for child in sorted(children, key=lambda x: names.get(id(x), "")):
        yield from _by_attribute(child)


class NumPyroPrior(AbstractForeignPrior):
    """A NumPyro distribution, whose batch axes are independent parameters.

    NumPyro orders its leaves differently in each process. Ours are in one order, and
    `places` says where each of NumPyro's is.
    """

    places: tuple[int, ...] = eqx.field(static=True, repr=False)

    @classmethod
    def of(cls, distribution: dist.Distribution) -> "NumPyroPrior":
        leaves, structure = flatten_by_name(distribution)
        order = list(_by_attribute(structure.unflatten(range(len(leaves)))))
        ordered = [leaves[i] for i in order]
        if isinstance(leaves, NamedLeaves):
            ordered = NamedLeaves(tuple(leaves._names[i] for i in order), ordered)
        return cls(ordered, structure, tuple(map(order.index, range(len(leaves)))))

    @property
    def distribution(self) -> dist.Distribution:
        return self.structure.unflatten(self.leaves[i] for i in self.places)

    def composed(self) -> PriorDistribution:
        distribution = self.distribution
        return _composed(distribution, distribution.batch_shape)

    def sample(self, key: PRNGKeyArray) -> Array:
        return as_held(self.support(), jnp.asarray(self.distribution.sample(key)))

    def is_valid(self) -> Flag:
        return _is_valid(self.distribution)

    def __reduce__(self) -> tuple:
        return NumPyroPrior.of, (self.distribution,)
