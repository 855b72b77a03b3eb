"""The evidence, by bridge sampling between the posterior and a density fitted to it.

With w = target / fitted, and any c > 0,

    evidence = E_fitted[min(w, c)] / E_posterior[min(1, c / w)].

Both terms are bounded, and neither depends on the way by which the posterior was reached.
"""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._numerics.selecting import where
from .._types import LogWeights, Scalar


class Bridge(eqx.Module):
    """The two expectations, each summed over the moves so far."""

    log_numerator: Scalar
    denominator: Scalar

    @classmethod
    def empty(cls) -> "Bridge":
        return cls(jnp.full((), -jnp.inf, float), jnp.zeros(()))

    def add(
        self,
        at_particles: LogWeights,
        at_proposals: LogWeights,
        independent: Bool[Array, " particles"],
    ) -> "Bridge":
        """Take in log w. Only the independent proposals are draws of the fitted density."""
        level = at_particles.mean()
        above = where(independent, jnp.exp(jnp.minimum(at_proposals - level, 0)), 0)
        below = jnp.exp(jnp.minimum(level - at_particles, 0)).mean()
        term = level + jnp.log(above.sum() / independent.sum())
        return Bridge(jnp.logaddexp(self.log_numerator, term), self.denominator + below)

    def log_evidence(self) -> Scalar:
        return self.log_numerator - jnp.log(self.denominator)
