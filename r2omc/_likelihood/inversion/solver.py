"""Choose how to solve the equations, from the way in which the outputs share their noise."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
from jaxtyping import Array, Bool, Float, Int, Key, PRNGKeyArray

from ..._backend.keys import example_key
from ..._backend.modules import with_fields
from ..._jaxpr.partial_eval import Staged, stage
from ..._numerics.linalg import SMALL
from ..._numerics.selecting import where
from ..._numerics.statistics import finite_or
from ..._types import Flag, Position
from .equations import Equations
from .newton import (
    Inversion,
    Noise,
    Slice,
    Used,
    dense_slice,
    invert,
    is_affine,
    separable_slice,
    whole_slice,
)

DENSE_OUTPUTS = 256  # More outputs than this must not share noise.
_WORKING_COPIES = 8  # Arrays that a Newton step holds for each Jacobian entry.
# Elements that an iterative solve counts for at least. A chunk iterates until its slowest
# solve is done, so this keeps it to some two thousand of them.
_ITERATIVE = 1024
_PROBES = 8  # Prior draws at which the outputs are tested for shared noise.

Starts = Float[Array, "observations noise"]
# Each observation's inversion, and whether what it had to match was finite.
Found = tuple[Inversion, Bool[Array, " observations"]]


def observation_keys(key: PRNGKeyArray, count: int) -> Key[Array, "observations 2"]:
    """For each observation, a key to draw its noise with, and one for the simulator."""
    return jr.split(key, (count, 2))


def _find_owners(
    equations: Equations, count: int, key: PRNGKeyArray
) -> tuple[Array, Flag]:
    """The output that reads each noise term, and whether it is the only one."""
    problem, size = equations.problem, equations.size
    columns, random = problem.columns(count), jr.normal(key, (_PROBES + 1, size))
    labels = jnp.stack([jnp.ones(count), jnp.arange(count), random[-1, :count]])
    labels *= problem.mask[columns]

    def probe(position: Position, noise: Array, key: PRNGKeyArray) -> Array:
        pull = jax.vjp(lambda u: equations.simulate(position, u, key)[columns], noise)[
            1
        ]
        return finite_or(jax.vmap(pull)(labels)[0], 0)

    slope, indexed, marked = jax.vmap(probe, out_axes=1)(
        problem.model.prior_draws[:_PROBES], random[:-1], jr.split(key, _PROBES)
    )
    owner = jnp.round(finite_or(indexed / slope, 0).max(axis=0)).astype(jnp.int32)
    owner = jnp.clip(owner, 0, count - 1)
    error = jnp.abs(marked - slope * labels[2, owner])
    return owner, (error <= 1e-3 * jnp.abs(slope)).all()


def _has_fixed_jacobian(equations: Equations) -> bool:
    """Whether an affine function of the noise has the same slopes for every θ and key."""

    def slope(position: Position, noise: Noise, key: PRNGKeyArray) -> Array:
        fn = equations.simulate
        return jax.jvp(lambda u: fn(position, u, key), (noise,), (noise,))[1]

    staged = stage(slope, *equations.examples)
    return not (staged.uses(0) or staged.uses(2))


class Solver(eqx.Module):
    """What is known of the equations' Jacobian in the noise.

    Attributes:
        owner: The output that reads each noise term, if `separable`.
        separable: Whether no two outputs share noise.
        columns: How many outputs are solved for.
        elementwise: Whether each reads the noise term of its own index, and no other.
        whole: Whether all of them count, and no noise is left over.
        random: Whether the density at a root depends on what was not solved for.
        footprint: The array elements that one position needs.
    """

    owner: Int[Array, " noise"]
    separable: Flag
    columns: int = eqx.field(static=True)
    elementwise: bool = eqx.field(static=True)
    whole: bool = eqx.field(static=True)
    affine: bool = eqx.field(static=True)
    random: bool = eqx.field(static=True)
    uses_key: bool = eqx.field(static=True)
    reversible: bool = eqx.field(static=True)
    footprint: int = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)

    @classmethod
    def of(cls, equations: Equations, max_steps: int, key: PRNGKeyArray) -> "Solver":
        problem, size, simulate = equations.problem, equations.size, equations.simulate
        position, noise, _ = equations.examples
        of_noise = stage(lambda u: simulate(position, u, key), noise)
        elementwise = size == equations.num_outputs and of_noise.is_elementwise(size)
        columns = size if elementwise else min(problem.width, size)
        owner, separable = jnp.zeros(size, jnp.int32), jnp.array(elementwise)
        if not elementwise and columns > SMALL and of_noise.has_reverse_mode:
            owner, separable = _find_owners(equations, columns, key)

        whole = problem.width_is_exact and problem.present is None
        whole &= size == columns <= problem.width
        affine = is_affine(of_noise, noise)
        weighted = stage(equations.log_weight, *equations.examples).uses(1)
        exact = whole or (not weighted and (elementwise or affine))
        dense = not elementwise and columns <= DENSE_OUTPUTS
        dense &= not (affine and _has_fixed_jacobian(equations))
        each = max(size, equations.num_outputs) * (columns if dense else 1)
        each = max(_WORKING_COPIES * each, 0 if affine else _ITERATIVE)
        return cls(
            *(owner, separable, columns, elementwise, whole, affine),
            random=simulate.uses(2) or not exact,
            uses_key=simulate.uses(2),
            reversible=simulate.has_reverse_mode,
            footprint=max(each * problem.num_observations, simulate.footprint),
            max_steps=max_steps,
        )

    @property
    def may_be_dense(self) -> bool:
        return not self.elementwise and self.columns <= DENSE_OUTPUTS

    def _invert(
        self, residual: Staged, drawn: Noise, start: Noise, used: Used, smooth: bool
    ) -> Inversion:
        def along(directions: Slice) -> Inversion:
            return invert(
                residual, directions, drawn, start, used, self.max_steps, smooth
            )

        def separable() -> Inversion:
            return along(separable_slice(residual, drawn, used, self.owner))

        def dense() -> Inversion:
            if self.whole:
                return along(whole_slice(diagonal=False))
            return along(dense_slice(residual, drawn, used))

        if self.elementwise:
            return along(whole_slice(diagonal=True))
        if self.columns <= SMALL or not residual.has_reverse_mode:
            return dense()
        if self.columns > DENSE_OUTPUTS:
            return separable()
        return jax.lax.cond(self.separable, separable, dense)

    def at(
        self, equations: Equations, position: Position, differentiable: bool = False
    ) -> Callable[..., Found]:
        """Do the work that needs no noise, and give `solve(key, starts, audit)`.

        If `audit`, simulated outputs, whose noise is known, replace the observations.
        """
        columns = equations.problem.columns(self.columns)
        observed, used, axis = equations.problem.table(columns)
        used, zero = used | self.whole, jnp.zeros(equations.size)
        simulate = stage(
            lambda u, key: equations.simulate(position, u, key)[columns],
            *(zero, example_key()),
        )

        def solve(
            key: PRNGKeyArray, starts: Starts | None = None, audit: Flag | None = None
        ) -> Found:
            def one(
                observed: Array, used: Used, start: Noise | None, keys: Array
            ) -> tuple[Inversion, Flag]:
                noise_key, key = keys
                drawn = jr.normal(noise_key, zero.shape)
                if audit is not None:
                    observed = where(audit, simulate(drawn, key), observed)
                residual = stage(lambda u: simulate(u, key) - observed, zero)
                start = zero if start is None else start
                found = self._invert(residual, drawn, start, used, differentiable)
                log = found.log_density + equations.log_weight(
                    position, found.noise, key
                )
                found = with_fields(found, log_density=finite_or(log, -jnp.inf))
                return found, (jnp.isfinite(observed) | ~used).all()

            keys = observation_keys(key, len(observed))
            return jax.vmap(one, (0, axis, 0, 0))(observed, used, starts, keys)

        return solve
