"""The pathwise derivative: each root moves by the implicit function theorem.

It is right while the simulator is continuous and no seed gains or loses a root. Roots that
cross a bound of the prior are made up for.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._backend.keys import wrap_key
from .._numerics.linalg import linearise, solve
from .._numerics.selecting import where
from .._numerics.statistics import finite_or, log_total
from .._problem.model import Model
from .._problem.problem import Problem
from .._problem.stages import Optima, Population
from .._types import Flag, LogWeights, Position, Positions, Scalar
from .refusals import Finding, refusal

_EDGE_WIDTH = 0.7  # In posterior standard deviations; balances bias against noise.
_FEW = 0.02  # Of the seeds. No more than this may differ from the rest in their roots.


def _is_cut_off(model: Model, position: Position) -> Array:
    """For each bound: whether the prior's density stays positive right up to it."""

    def side(index: int) -> Array:
        edge = position
        for _ in range(3):
            edge = model.advance(edge, jnp.full_like(edge, (2 * index - 1) * 1e6))
        edge = where(jnp.isfinite(model.gaps(position)[index]), edge, position)
        rate = jax.jvp(
            lambda z: jnp.log(model.gaps(z)[index]), (edge,), (jnp.ones_like(edge),)
        )[1]
        return jnp.abs(jax.grad(model.log_prior)(edge) / rate - 1) < 0.1

    return jnp.stack([side(0), side(1)])


def _edge_kernel(model: Model, roots: Positions, log_weights: LogWeights) -> Array:
    """Extrapolates density × speed to each bound, from the roots beside it."""
    gaps = finite_or(jax.vmap(model.gaps)(roots), 0)
    weights = jnp.exp(log_weights - log_total(log_weights))
    centred = gaps - jnp.tensordot(weights, gaps, 1)
    width = _EDGE_WIDTH * jnp.sqrt(jnp.tensordot(weights, centred**2, 1))
    near = _is_cut_off(model, roots[weights.argmax()]) & (gaps < width)
    return where(near, (4 - 6 * gaps / width) / width, 0)


def moving_roots(
    moved: Problem, problem: Problem, roots: Positions, population: Population
) -> tuple[Positions, LogWeights]:
    """Roots and log weights whose derivatives in `moved`, at `problem`, are the true ones."""
    model, forward = problem.model, problem.model.simulate.has_forward_mode

    def one(item: tuple, moved: Problem, problem: Problem) -> tuple[Position, Scalar]:
        (root, key_data), columns = item, problem.columns(model.dim)

        def residual(problem: Problem, position: Position) -> Array:
            outputs = problem.model.simulate(position, wrap_key(key_data))
            return (outputs - problem.observed[0])[columns]

        jacobian = linearise(lambda z: residual(problem, z), root, forward)[1]
        step = solve(jacobian, residual(moved, root))[0]
        root -= step - jax.lax.stop_gradient(step)
        value, jacobian = linearise(lambda z: residual(moved, z), root, forward)
        return root, moved.model.log_prior(root) - solve(jacobian, value)[1]

    roots, log_weights = model.execution.map(
        eqx.filter_checkpoint(one),
        (roots, population.words),
        *(moved, problem),
        footprint=model.footprint * model.dim,
    )
    still = jax.lax.stop_gradient(model), population.positions, population.log_weights
    kernel = _edge_kernel(*still)
    kernel += refusal(
        kernel.any(), Finding.CURVATURE, problem
    )  # It is of first order only.
    gaps = finite_or(jax.vmap(moved.model.gaps)(roots), 0)
    return roots, log_weights + (kernel * gaps).sum(axis=(1, 2))


def is_folded(model: Model, optima: Optima) -> Flag:
    """Whether seeds lose their root inside the prior, and not at a bound or at infinity.

    Such a seed stops at the fold, where the prior's density is not small.
    """
    log_prior = jax.vmap(model.log_prior)(optima.solutions.position)
    lost, outside = optima.seeds.active & ~optima.is_root, log_prior == -jnp.inf
    at_folds, at_roots = (
        log_total(where(x, log_prior, -jnp.inf)) for x in (lost, optima.is_root)
    )
    return (at_folds - at_roots > jnp.log(_FEW)) | (
        outside.mean(where=optima.is_root) > _FEW
    )


def is_uneven(optima: Optima) -> Flag:
    """Whether some seeds have more roots than others."""
    counts = optima.is_root * 1 + (optima.log_multiplicity > 0)
    shares = (counts[:, None] == jnp.arange(3)).mean(
        0, where=optima.seeds.active[:, None]
    )
    return shares.max() < 1 - _FEW
