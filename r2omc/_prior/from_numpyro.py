"""NumPyro distributions as priors. This module is imported only when one is given."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray
from numpyro.distributions import biject_to, constraints

from .._errors import ModelError
from .._types import Flag, Scalar
from .base import AbstractForeignPrior, within
from .support import AbstractSupport, Interval, Mapped, Simplex


def _support(constraint: Any, shape: tuple[int, ...]) -> AbstractSupport:
    if isinstance(constraint, constraints.independent):
        return _support(constraint.base_constraint, shape)
    if isinstance(constraint, type(constraints.simplex)):
        return Simplex(shape)
    low = getattr(constraint, "lower_bound", None)
    high = getattr(constraint, "upper_bound", None)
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


class NumPyroPrior(AbstractForeignPrior):
    """A NumPyro distribution, whose batch axes are independent parameters."""

    def sample(self, key: PRNGKeyArray) -> Array:
        return self.distribution.sample(key)

    def log_prob(self, theta: Any) -> Scalar:
        theta = jnp.asarray(theta, float)
        log_prob = jnp.asarray(self.distribution.log_prob(theta))
        return within(self.support(), theta, log_prob)

    def support(self) -> AbstractSupport:
        return _support(self.distribution.support, self.distribution.shape())

    def is_valid(self) -> Flag:
        valid = jnp.array(True)
        for name, constraint in self.distribution.arg_constraints.items():
            if name in vars(self.distribution) and not constraints.is_dependent(
                constraint
            ):
                valid &= jnp.all(constraint(getattr(self.distribution, name)))
        return valid
