"""Two ways to spare work, both made of the data's roots at the optima.

If the simulator ends in a map that reads neither θ nor a draw, such as a decoder, the data
are taken back through it once, to their codes. Each θ then needs only the density of those.

Otherwise each solve starts from an anchor's root, moved by its derivative in θ.
"""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
from jaxtyping import Array, Float, PRNGKeyArray

from ..._backend.derivatives import with_derivative
from ..._backend.keys import wrap_key
from ..._jaxpr.partial_eval import Staged, stage
from ..._numerics.linalg import linearise, orthonormalise
from ..._numerics.selecting import select, where
from ..._numerics.statistics import finite_or, typical
from ..._types import Flag, Position, Positions, Scalar
from .equations import Codes, Equations
from .newton import Inversion, Noise, follow_root
from .solver import Starts, observation_keys

_SAME_CODE = 0.25  # Of the noise's effect on it.
# A start is used if it is within this many standard deviations of the anchor's extreme.
# Further out another root may be nearer, and a solve from the centre would find it.
_PLAUSIBLE = 3.0


class Roots(NamedTuple):
    """Each observation's root at each position.

    Attributes:
        log_density: -inf where none was found.
        codes: What the last map is given there.
        spread: How much some drawn noise changes a code.
    """

    log_density: Float[Array, "*positions observations"]
    noise: Float[Array, "*positions observations noise"]
    codes: Float[Array, "*positions observations code"] | None
    spread: Float[Array, "*positions code"] | None

    @classmethod
    def of(
        cls,
        equations: Equations,
        position: Position,
        found: Inversion,
        coded: bool,
        key: PRNGKeyArray,
    ) -> "Roots":
        """`key` is the one that the observations were solved with."""
        if not coded or (factors := equations.factored()) is None:
            return cls(found.log_density, found.noise, None, None)
        keys = observation_keys(key, len(found.noise))[:, 1]
        noise = jnp.vstack([found.noise, jr.normal(key, (2, equations.size))])
        keys = jnp.concatenate([keys, keys[:1], keys[:1]])
        codes = jax.vmap(factors[0], (None, 0, 0))(position, noise, keys)
        return cls(found.log_density, found.noise, codes[:-2], codes[-1] - codes[-2])

    def differ_from(self, codes: Codes) -> Array:
        """The roots that have other codes than these."""
        assert self.codes is not None and self.spread is not None
        same = jnp.abs(self.codes - codes) <= _SAME_CODE * typical(self.spread)
        return (self.log_density > -jnp.inf) & ~same.all(axis=-1)


def _followed(decode: Staged, observed: Codes, codes: Codes) -> tuple[Codes, Scalar]:
    def one(observed: Array, code: Array) -> tuple[Array, Scalar]:
        residual = stage(lambda code: decode(code) - observed, code)
        return follow_root(residual, code, jnp.ones(len(code), bool), False)

    codes, log_dets = jax.vmap(one)(observed, codes)
    return codes, log_dets.sum()


def _tangents(values: tuple, inputs: tuple, tangents: tuple) -> tuple:
    follow = functools.partial(_followed, codes=values[0])
    return eqx.filter_jvp(follow, inputs, tangents)[1]


class Decoded(eqx.Module):
    """The data's codes, and the log determinant of the last map at all of them."""

    codes: Codes
    log_det: Scalar

    @classmethod
    def of(cls, equations: Equations, roots: Roots) -> tuple["Decoded", Flag]:
        """Also says whether they can stand in for the data."""
        problem, factors = equations.problem, equations.factored()
        assert factors is not None and roots.codes is not None
        best = roots.log_density.argmax(axis=0)
        codes = roots.codes[best, jnp.arange(len(best))]
        codes, log_det = _followed(factors[1], problem.observed, codes)
        sound = (roots.log_density > -jnp.inf).any(axis=0).all() & jnp.isfinite(log_det)
        sound &= problem.num_entries == problem.observed.size
        return cls(codes, log_det), sound & ~roots.differ_from(codes).any()

    def remainder(self, equations: Equations) -> tuple[Equations, Scalar]:
        """The equations of the codes, and the log determinant. Both follow the data."""
        factors = equations.factored()
        assert factors is not None
        inputs = factors[1], equations.problem.observed
        codes, log_det = with_derivative(_tangents, (self.codes, self.log_det), inputs)
        return equations.of_codes(factors[0], codes), log_det


class Anchor(eqx.Module):
    """Each observation's root at one position, and its derivative in the position."""

    position: Position
    noise: Starts
    slope: Float[Array, "observations noise params"]
    trusted: Flag

    @classmethod
    def blank(cls, equations: Equations) -> "Anchor":
        problem = equations.problem
        slope = jnp.zeros((problem.num_observations, equations.size, problem.model.dim))
        return cls(slope[0, 0], slope[..., 0], slope, jnp.array(False))

    @classmethod
    def of(cls, equations: Equations, positions: Positions, roots: Roots) -> "Anchor":
        """At the position with the highest target."""
        problem, simulate = equations.problem, equations.simulate
        log_prior = jax.vmap(problem.model.log_prior)(positions)
        best = (roots.log_density.sum(axis=1) + log_prior).argmax()
        position, noise, dim = positions[best], roots.noise[best], positions.shape[1]

        key = wrap_key(jnp.zeros(2, jnp.uint32))  # A guess may ignore the choices made.

        def slope(noise: Noise, used: Array) -> Array:
            """The least change of the noise that makes up for one of the position."""

            def outputs(both: Array) -> Array:
                return where(used, simulate(both[:dim], both[dim:], key), 0)

            both = jnp.concatenate([position, noise])
            rows = linearise(outputs, both, simulate.has_forward_mode)[1]
            rows = finite_or(rows / jnp.abs(rows[:, dim:]).max(1, keepdims=True), 0)
            basis, carried = orthonormalise(rows[:, dim:], rows[:, :dim])
            return -basis.T @ carried

        _, used, axis = problem.table(slice(None))
        slopes = jax.vmap(slope, (0, axis))(noise, used)
        return cls(position, noise, finite_or(slopes, 0), jnp.array(True))

    def starts(self, position: Position) -> Starts:
        guess = self.noise + self.slope @ (position - self.position)
        limit = jnp.abs(self.noise).max(axis=1) + _PLAUSIBLE
        return select(self.trusted & (jnp.abs(guess).max(axis=1) < limit), guess, 0.0)
