"""Metropolis moves whose proposals come from a mixture fitted to the particles.

Each half of the particles is moved with a mixture fitted to the other half, so that no
particle has shaped its own proposal.
"""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._backend.storing import keep
from .._numerics.selecting import where
from .._numerics.statistics import finite_or
from .._types import Flag, LogWeights, Positions, Scalar
from .mixture import Mixture, fit_mixture
from .student import StudentMixture

_FREEDOM = 3  # Degrees of freedom beyond the dimension.
_STEP_RANGE = 4  # Local steps lie within this factor of their tuned size.
_LOCAL_ACCEPTANCE = 0.35
_JUMP_SHARES = (0.3, 0.9)  # Jumps take more of the moves the more often they succeed.


def num_components(dim: int) -> int:
    """As many as a thousand points can fit."""
    return 12 if dim <= 8 else 8 if dim <= 16 else 4


def heavy_tailed(mixtures: Mixture) -> StudentMixture:
    """Heavy tails let a particle far from the components move at all."""
    return StudentMixture.of(mixtures, _FREEDOM + mixtures.means.shape[-1])


class _Dice(eqx.Module):
    """The random part of each particle's move."""

    step: Float[Array, "*halves particles"]
    pick: Float[Array, "*halves particles"]
    chi_squared: Float[Array, "*halves particles"]
    normal: Float[Array, "*halves particles params"]


def _propose(
    mixture: StudentMixture, positions: Positions, dice: _Dice
) -> tuple[Positions, LogWeights]:
    """An autoregressive step within one component, reversible for the t mixture.

    The component and its latent scale are drawn given the position. A step of one draws
    them afresh, and so is independent of the position. Also returns the mixture's log
    density at the old positions.
    """
    step, jump = dice.step, dice.step == 1
    freedom, squares = mixture.freedom, mixture.gaussian.squares(positions)
    shares, log_prob = mixture.relative(squares)
    shares = where(jump, mixture.weights, shares)
    totals = (np.tri(len(shares), dtype=bool)[:, :, None] * shares).sum(axis=1)
    component = (totals < dice.pick * totals[-1]).sum(axis=0)
    own = squares.sum(axis=0, where=component == np.arange(len(shares))[:, None])
    scale = step * jnp.sqrt((freedom + where(jump, 0, own)) / dice.chi_squared)
    factor, mean = (
        x.at[component].get(mode="promise_in_bounds", wrap_negative_indices=False)
        for x in (mixture.gaussian.factors, mixture.gaussian.means)
    )
    shock = scale[:, None] * (factor * dice.normal[:, None]).sum(axis=2)
    return mean + jnp.sqrt(1 - step**2)[:, None] * (positions - mean) + shock, log_prob


def _chi_squared(freedom: Array, uniform: Array, normal: Array) -> Array:
    """Each row of `uniform` gives two degrees of freedom, and `normal` an odd one."""
    pairs = np.arange(2, 2 * len(uniform) + 1, 2)[:, None] <= freedom
    return (freedom & 1) * normal**2 - 2 * (pairs * jnp.log(uniform)).sum(axis=0)


def _halves(values: Array) -> Array:
    return values.reshape(2, -1, *values.shape[1:])


def fit_halves(positions: Positions) -> Mixture:
    """For each half of the particles, a mixture fitted to the other."""
    size = num_components(positions.shape[1])
    return jax.vmap(lambda half: fit_mixture(half, size))(_halves(positions)[::-1])


def log_probs(mixtures: StudentMixture, positions: Positions) -> LogWeights:
    """Each half's log density under its own mixture."""
    return jax.vmap(StudentMixture.log_prob)(mixtures, _halves(positions)).ravel()


class Move(eqx.Module):
    """Proposed positions.

    Attributes:
        threshold: What the gain in log density, less the new position's `log_probs`,
            must exceed for acceptance.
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
        self,
        mixtures: StudentMixture,
        old: Positions,
        only_jumps: Flag,
        key: PRNGKeyArray,
    ) -> Move:
        (count, dim), freedom = old.shape, mixtures.freedom
        rows, least = 5 + dim + (freedom + dim) // 2, jnp.finfo(old.dtype).eps / 2
        uniform = keep(jr.uniform(key, (rows, count)) + least)  # Neither zero nor one.
        (choice, size, pick, luck), level, rest = jnp.split(uniform, [4, 5 + dim])
        normal = keep(math.sqrt(2) * jax.lax.erf_inv(2 * level - 1))
        jump = only_jumps | (choice < self.jumps)
        # Local steps vary, because one size does not suit both ends of a funnel.
        steps = self.step * jnp.exp(math.log(_STEP_RANGE) * (1 - 2 * size))
        steps = keep(where(jump, 1, jnp.minimum(steps, 0.95)))
        chi_squared = _chi_squared(freedom + dim * ~jump, rest, normal[0])
        dice = jax.tree.map(_halves, _Dice(steps, pick, chi_squared, normal[1:].T))
        new, before = keep(jax.vmap(_propose)(mixtures, _halves(old), dice))
        # A local step stays with its component, which is part of what it remembers.
        memory = where(jump, 0, (1 + jnp.sqrt(1 - steps**2)) / 2)
        return Move(new.reshape(count, dim), jnp.log(luck) - before.ravel(), memory)

    def tuned(self, move: Move, accepted: Bool[Array, " particles"]) -> "Kernel":
        local = move.memory > 0
        kinds = jnp.stack([~local & accepted, local & accepted, ~local, local])
        counts = kinds.sum(axis=1)
        jump_rate, local_rate = counts[:2] / counts[2:]
        step = self.step * jnp.exp(finite_or(local_rate - _LOCAL_ACCEPTANCE, 0))
        return Kernel(
            jnp.clip(1.5 * jump_rate, *_JUMP_SHARES), jnp.clip(step, 1e-3, 0.5)
        )
