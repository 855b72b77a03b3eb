"""Metropolis moves whose proposals come from a mixture fitted to the particles.

Each half of the particles is moved with a mixture fitted to the other half, so that no
particle has shaped its own proposal.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._numerics.mixture import Mixture, fit_mixture
from .._numerics.statistics import finite_or, log_total
from .._types import Flag, LogWeights, Positions, Scalar

_FREEDOM = 3  # Degrees of freedom beyond the dimension.
_STEP_RANGE = 4  # Local steps lie within this factor of their tuned size.
_LOCAL_ACCEPTANCE = 0.35
_JUMP_SHARES = (0.3, 0.9)  # Jumps take more of the moves the more often they succeed.


def num_components(dim: int) -> int:
    """As many as a thousand points can fit."""
    return 12 if dim <= 8 else 8 if dim <= 16 else 4


def degrees_of_freedom(dim: int) -> int:
    """Of the t components. Heavy tails let a particle far from them move at all."""
    return _FREEDOM + dim


def _propose(
    mixture: Mixture, positions: Positions, step: Array, normal: Array, uniform: Array
) -> tuple[Positions, LogWeights]:
    """An autoregressive step within one component, reversible for the t mixture.

    The component and its latent scale are drawn given the position. A step of one draws
    them afresh, and so is independent of the position. Also returns the mixture's log
    density at the old positions.
    """
    dim, jump = positions.shape[1], step == 1
    freedom, squares = degrees_of_freedom(dim), mixture.squares(positions)
    log_joint = mixture.log_joint(squares, freedom)
    log_prob = log_total(log_joint, axis=0)
    shares = jnp.exp(
        jnp.where(jump, mixture.log_weights[:, None], log_joint - log_prob)
    )
    totals = jnp.tri(len(shares)) @ shares
    component = (totals < uniform * totals[-1]).sum(axis=0)
    own = jnp.take_along_axis(squares, component[None], axis=0)[0]
    shock, extra, base = jnp.split(normal, [dim, 2 * dim], axis=1)
    chi_squared = (base**2).sum(axis=1) + jnp.where(jump, 0, (extra**2).sum(axis=1))
    scale = step * jnp.sqrt((freedom + jnp.where(jump, 0, own)) / chi_squared)
    shock = scale[:, None] * (mixture.factors[component] * shock[:, None]).sum(axis=2)
    mean = mixture.means[component]
    return mean + jnp.sqrt(1 - step**2)[:, None] * (positions - mean) + shock, log_prob


def _halves(values: Array) -> Array:
    return values.reshape(2, -1, *values.shape[1:])


def fit_halves(positions: Positions) -> Mixture:
    """For each half of the particles, a mixture fitted to the other."""
    size = num_components(positions.shape[1])
    return jax.vmap(lambda half: fit_mixture(half, size))(_halves(positions)[::-1])


class Move(eqx.Module):
    """Proposed positions.

    Attributes:
        threshold: What the gain in log density must exceed for acceptance.
        memory: The correlation of each proposal with the position it came from.
    """

    positions: Positions
    threshold: LogWeights
    memory: Float[Array, " particles"]


class Kernel(eqx.Module):
    """The share of moves that are independent jumps, and the size of the others."""

    jumps: Scalar
    step: Scalar

    @classmethod
    def untuned(cls) -> "Kernel":
        return cls(jnp.array(_JUMP_SHARES[1], float), jnp.array(0.5, float))

    def propose(
        self, mixtures: Mixture, old: Positions, only_jumps: Flag, key: PRNGKeyArray
    ) -> Move:
        count, dim = old.shape
        freedom, (normal_key, uniform_key) = degrees_of_freedom(dim), jr.split(key)
        choice, size, pick, luck = jr.uniform(uniform_key, (4, count))
        jump = only_jumps | (choice < self.jumps)
        # Local steps vary, because one size does not suit both ends of a funnel.
        steps = jnp.minimum(self.step * _STEP_RANGE ** (1 - 2 * size), 0.95)
        steps = jnp.where(jump, 1, steps)
        inputs = old, steps, jr.normal(normal_key, (count, 2 * dim + freedom)), pick
        new, before = jax.vmap(_propose)(mixtures, *map(_halves, inputs))
        after = jax.vmap(lambda mixture, x: mixture.log_prob(x, freedom))(mixtures, new)
        # A local step stays with its component, which is part of what it remembers.
        memory = jnp.where(jump, 0, (1 + jnp.sqrt(1 - steps**2)) / 2)
        threshold = jnp.log(luck) + (after - before).ravel()
        return Move(new.reshape(count, dim), threshold, memory)

    def tuned(self, move: Move, accepted: Bool[Array, " particles"]) -> "Kernel":
        kinds = jnp.stack([move.memory == 0, move.memory > 0])
        jump_rate, local_rate = (kinds & accepted).sum(axis=1) / kinds.sum(axis=1)
        step = self.step * jnp.exp(finite_or(local_rate - _LOCAL_ACCEPTANCE, 0))
        return Kernel(
            jnp.clip(1.5 * jump_rate, *_JUMP_SHARES), jnp.clip(step, 1e-3, 0.5)
        )
