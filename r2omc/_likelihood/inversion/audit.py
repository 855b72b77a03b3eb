"""Try the solver at some positions, to learn whether its root is the only one.

Simulated outputs must give back the noise that made them. The data must give the same
root from any start. And the simulator's derivative must be that of its values, since a
wrong one may still lead Newton's method to the root, and spoil only the determinant.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ..._backend.compiling import compiled
from ..._backend.keys import as_our_key
from ..._numerics.linalg import linearise
from ..._numerics.selecting import take, where
from ..._numerics.statistics import finite_or
from ..._problem.problem import Problem
from ..._types import Flag, Position, Positions
from ..misfit import is_misfit
from .equations import Equations
from .newton import Inversion
from .shortcuts import Anchor, Roots
from .solver import Solver

SOME, _MANY = 0.01, 0.25  # Shares of the solves that go wrong.
_SAME_NOISE = 0.25  # Solutions further apart than this are different roots.
# Random starts reach past the noise that simulated outputs are likely to have.
_WIDE = 2
# Two secants, in units of the noise. If they agree this well, the derivative must too.
_SECANTS, _AGREED, _WRONG = np.array([0.1, 0.03]), 0.01, 0.05


class Audit(NamedTuple):
    """For each position. The counts are of observations.

    Attributes:
        tried: Simulated outputs that were finite.
        recovered: Those for which a root was found.
        astray: Those whose root was not the noise that made them.
        rivals: The share of the data's likelihood at roots that other starts lead to.
        misled: The data's roots that the anchor's start missed.
        wrong_slope: The outputs whose derivative is not that of their values.
        sizes: The sum and the greatest of the squared noise at the data's roots.
        cost: Newton steps, solves, and those that converged.
        roots: The data's roots, if a shortcut may be made of them.
    """

    tried: Float[Array, "*positions"]
    recovered: Float[Array, "*positions"]
    astray: Float[Array, "*positions"]
    rivals: Float[Array, "*positions"]
    misled: Float[Array, "*positions"]
    wrong_slope: Bool[Array, "*positions outputs"]
    sizes: Float[Array, "*positions 2 observations"]
    cost: Float[Array, "*positions 3"]
    roots: Roots | None


def tally(found: Inversion, solvable: Array) -> tuple[Array, Array]:
    """The cost of the observations' inversions, and their sizes as in an `Audit`."""
    squares, counts = found.solved**2, (found.steps, solvable, found.converged)
    sizes = jnp.stack([squares.sum(axis=-1), squares.max(axis=-1)])
    sizes = jax.lax.stop_gradient(where(found.converged, sizes, jnp.inf))
    return jnp.stack([x.sum(dtype=float) for x in counts]), sizes


def _differ(a: Array, b: Array) -> Array:
    return (jnp.abs(a - b) > _SAME_NOISE).any(axis=-1)


def _wrong_slope(equations: Equations, position: Position, key: PRNGKeyArray) -> Array:
    noise_key, key = jr.split(key)
    noise, direction = jr.normal(noise_key, (2, equations.size))

    def along(step: Array) -> Array:
        return equations.simulate(position, noise + step * direction, key)

    value, slope = linearise(along, jnp.zeros(1), equations.simulate.has_forward_mode)
    steps = jnp.asarray(_SECANTS, float)[:, None]
    ahead, behind = jnp.split(jax.vmap(along)(jnp.vstack([steps, -steps])), 2)
    long, short = (ahead - behind) / (2 * steps)
    resolved = (
        _AGREED * jnp.abs(short) * steps[1] > jnp.abs(value) * jnp.finfo(value).eps
    )
    agreed = resolved & (jnp.abs(long - short) < _AGREED * jnp.abs(short))
    wrong = jnp.abs(slope[:, 0] - short) > _WRONG * jnp.abs(short)
    return agreed & wrong & equations.problem.mask


def _at_one(
    item: tuple, problem: Problem, solver: Solver, anchor: Anchor | None, coded: bool
) -> Audit:
    (position, key), equations = item, Equations.of(problem)
    key, start_key, slope_key = jr.split(key, 3)
    cold = jnp.zeros((problem.num_observations, equations.size))
    # Simulated outputs, and then the data from each start. An affine solve needs none.
    starts = [cold, cold] + [_WIDE * jr.normal(start_key, cold.shape)] * (
        not solver.affine
    )
    starts += [] if anchor is None else [anchor.starts(position)]
    solve, simulated = solver.at(equations, position), jnp.arange(len(starts)) == 0
    found, solvable = jax.vmap(solve, (None, 0, 0))(key, jnp.stack(starts), simulated)

    own, data, last = (take(found, i) for i in (0, 1, -1))
    other = data if solver.affine else take(found, 2)
    rival = data.converged & other.converged & _differ(data.solved, other.solved)
    share = where(rival, jax.nn.sigmoid(other.log_density - data.log_density), 0)
    missed = data.converged & (~last.converged | _differ(data.solved, last.solved))
    astray = own.converged & _differ(own.solved, own.drawn)
    is_kept = coded or anchor is not None
    return Audit(
        tried=solvable[0].sum(dtype=float),
        recovered=own.converged.sum(dtype=float),
        astray=astray.sum(dtype=float),
        rivals=share.sum(),
        misled=(missed & (anchor is not None)).sum(dtype=float),
        wrong_slope=_wrong_slope(equations, position, slope_key),
        sizes=tally(data, solvable[1])[1],
        cost=tally(found, solvable)[0],
        roots=Roots.of(equations, position, data, coded, key) if is_kept else None,
    )


@compiled(precise=True)
def audit(
    problem: Problem,
    solver: Solver,
    anchor: Anchor | None,
    coded: bool,
    positions: Positions,
    key: PRNGKeyArray,
) -> Audit:
    """`coded` asks for the code of each root."""
    items = positions, jr.split(as_our_key(key), len(positions))
    return problem.model.execution.map(
        _at_one, items, problem, solver, anchor, coded, footprint=4 * solver.footprint
    )


def findings(found: Audit, late: Flag) -> tuple[Flag, Flag, Flag]:
    """Whether there are several roots, whether solving fails, and whether it misses some.

    The optima may lie where the posterior does not. So unless the audit is `late`, at
    posterior draws, it counts only if it shows that no solve can succeed.
    """
    tried = found.tried.sum()
    missed = (tried - found.recovered.sum() - 1) / tried  # One miss is forgiven.
    several = late & ((found.astray.sum() - 1) / tried > SOME)
    failed = missed > where(late, _MANY, 1 - _MANY)
    # At a kink both secants may miss the derivative, so it takes more than a few.
    failed |= (found.wrong_slope.mean(axis=0) > _MANY).any()
    return several, failed, (missed > SOME) | (found.rivals.mean() > SOME)


def is_unusual(sizes: Float[Array, "runs 2 observations"], problem: Problem) -> Flag:
    """Whether the data need more noise than the model has."""
    squares, worst = sizes[:, 0].sum(axis=1), sizes[:, 1].max(axis=1).min()
    mean, worst = squares.mean(where=squares < jnp.inf), finite_or(jnp.sqrt(worst), 0)
    return is_misfit(mean, worst, problem.num_entries, problem.model.dim)
