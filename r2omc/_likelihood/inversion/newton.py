"""Solve g(u) = y for standard normal noise u, and give the density of y.

The solve runs along as many orthonormal directions t of the noise as there are outputs,
and the rest of the noise keeps its drawn value. N(t) / |det ∂g/∂t| at the root is then
an unbiased estimate of the density, and the density itself if no noise is left over.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._backend.storing import keep
from ..._jaxpr.partial_eval import Staged, stage
from ..._numerics.linalg import linearise, matvec, orthonormalise, solve
from ..._numerics.selecting import select, where
from ..._numerics.statistics import finite_or
from ..._types import Count, Flag, Scalar

Noise = Float[Array, " noise"]
Columns = Float[Array, " columns"]
Used = Bool[Array, " columns"]

_START = 0.01  # Not zero, where u³ and its like have no slope.
_TOLERANCE = 1e-3  # Of a Newton step, in standard deviations of the noise.
_GOOD_ENOUGH = 0.03  # For a solve that rounding stops short of the tolerance.
_ROUNDING = 128  # Floating-point steps that a few operations may be off by.
_FAR = 4  # Few roots that matter lie beyond this many standard deviations.


class Inversion(eqx.Module):
    """A root, and the density there.

    Attributes:
        noise: The root, with the noise that was not solved for.
        solved: Its coordinates along the directions of the solve.
        drawn: The same coordinates of the drawn noise.
    """

    log_density: Scalar
    noise: Noise
    solved: Columns
    drawn: Columns
    converged: Flag
    steps: Count


class Slice(NamedTuple):
    """The directions of a solve.

    Attributes:
        project: The coordinates of any noise along them.
        embed: The drawn noise, with those coordinates changed.
        diagonal: Whether each output reads only the coordinate of its own index.
    """

    project: Callable[[Noise], Columns]
    embed: Callable[[Columns], Noise]
    diagonal: bool


class _Local(eqx.Module):
    """What is known at one point. `log_det` is by element if the Jacobian is diagonal."""

    residual: Columns
    scale: Columns  # Of each row of the Jacobian, so that units do not matter.
    step: Columns
    log_det: Array


def _leading(flags: Used) -> Used:
    """The flags that come before the first false one."""
    index = jnp.arange(len(flags))
    return index < where(flags, len(flags), index).min()


def _linearise(
    residual: Staged,
    t: Columns,
    used: Used,
    diagonal: bool,
    affine: bool = False,
    chord: bool = False,
) -> _Local:
    """For a `chord` step, the Jacobian has no derivative."""
    hold = jax.lax.stop_gradient if chord else lambda x: x
    forward = residual.has_forward_mode
    if diagonal:
        if forward:
            value, slope = jax.jvp(residual, (t,), (jnp.ones_like(t),))
        else:
            value, pull = jax.vjp(residual, t)
            (slope,) = pull(jnp.ones_like(t))
        slope = where(used, hold(slope), 1)
        return _Local(value, jnp.ones_like(t), -value / slope, jnp.log(jnp.abs(slope)))
    value, jacobian = linearise(residual, t, forward)
    scale = jax.lax.stop_gradient(jnp.abs(jacobian).sum(axis=1))
    sound = jnp.isfinite(scale) & (scale > 0)
    if not affine:  # Otherwise one factorisation serves all observations.
        # A recursion may overflow late on while its early steps can still be solved.
        sound &= jnp.isfinite(value)
        # Chaos would amplify the rounding of the leading outputs: they count as matched.
        rounding = _ROUNDING * jnp.finfo(t.dtype).eps * jnp.abs(jnp.diagonal(jacobian))
        value -= jax.lax.stop_gradient(
            where(_leading(jnp.abs(value) <= rounding), value, 0)
        )
    scale = where(sound, scale, 1)
    jacobian = where(sound[:, None], hold(jacobian) / scale[:, None], jnp.eye(len(t)))
    step, log_det = solve(jacobian, where(sound, -value / scale, 0))
    step = where(sound | ~used, step, jnp.inf)
    return _Local(value, scale, step, keep(log_det + jnp.log(scale).sum()))


def _solved_start(step: Columns) -> Used:
    """The leading elements that are solved, which is progress in a recursion."""
    return _leading(jnp.abs(step) <= _TOLERANCE)


def _judge(t: Columns, step: Columns, old: _Local, new: _Local) -> tuple[Flag, Columns]:
    """Whether to accept a step of coupled outputs, and if so the step to take next."""
    sizes = ((jnp.stack([new.residual, old.residual]) / old.scale) ** 2).sum(axis=1)
    closer = ~(sizes[0] >= sizes[1]) & jnp.isfinite(new.step).all()
    solved = _solved_start(new.step)
    # A step that solves the leading elements may throw later ones far out, from where
    # Newton's method would crawl back.
    thrown = (jnp.abs(step) > _FAR) & ~(jnp.abs(t + step + new.step) <= _FAR)
    following = where(thrown & ~closer, jnp.sign(step) - step, new.step)
    advanced = solved.sum() > _solved_start(old.step).sum()
    # The later steps count on the earlier ones, however small, so all or none are taken.
    return closer | advanced, where(solved.all(), 0, finite_or(following, 0))


def _newton(
    residual: Staged, start: Columns, used: Used, diagonal: bool, max_steps: int
) -> tuple[Columns, _Local, Count]:
    """Damped Newton: the last accepted point, what is known there, and the steps taken."""

    def iterate(state: tuple) -> tuple:
        t, step, old, count = state
        new = _linearise(residual, t + step, used, diagonal)
        if diagonal:
            better = jnp.abs(new.residual) < jnp.abs(old.residual)
            better &= jnp.isfinite(new.step)
            full = where(jnp.abs(new.step) <= _TOLERANCE, 0, new.step)
            length = jnp.abs(step)
        else:
            better, full = _judge(t, step, old, new)
            better, length = better | (count == 0), jnp.abs(step).max()
        # After an overshoot on a heavy tail, halving alone would take far too long.
        shorter = step * jnp.minimum(0.5, (1 + jnp.log1p(length)) / length)
        shorter = where(length > _TOLERANCE / 8, shorter, 0)
        t, step, local = select(better, (t + step, full, new), (t, shorter, old))
        return t, finite_or(step, 0), local, count + 1

    start = where(used, start + _START, 0.0)
    far, zeros = jnp.full_like(start, jnp.inf), jnp.zeros_like(start)
    unknown = _Local(far, zeros + 1, far, far if diagonal else far[0])
    t, _, local, count = jax.lax.while_loop(
        lambda s: (s[3] == 0) | ((s[1] != 0).any() & (s[3] < max_steps)),
        iterate,
        (start, zeros, unknown, jnp.zeros((), jnp.int32)),
    )
    return t, local, count


def is_affine(residual: Staged, t: Columns) -> bool:
    if not residual.has_forward_mode:
        return False
    return not stage(lambda t, v: jax.jvp(residual, (t,), (v,))[1], t, t).uses(0)


def follow_root(
    residual: Staged, t: Columns, used: Used, diagonal: bool
) -> tuple[Columns, Scalar]:
    """A root and its log determinant, with the derivatives of the implicit function.

    Each Newton step doubles the order up to which they are right, and so two give the third.
    """
    for chord in True, False:
        step = _linearise(residual, t, used, diagonal, chord=chord).step
        t += step - jax.lax.stop_gradient(step)
    return t, _linearise(residual, t, used, diagonal).log_det.sum()


def invert(
    fn: Callable[[Noise], Columns],
    along: Slice,
    drawn: Noise,
    start: Noise,
    used: Used,
    max_steps: int,
    differentiable: bool,
) -> Inversion:
    """Find the root of `fn` in a slice through the drawn noise."""
    drawn, diagonal = along.project(drawn), along.diagonal
    residual = stage(lambda t: where(used, fn(along.embed(t)), 0), drawn)
    if is_affine(residual, drawn):
        local = _linearise(residual, jnp.zeros_like(drawn), used, diagonal, affine=True)
        t, converged, steps = local.step, jnp.array(True), jnp.ones((), jnp.int32)
        log_det = local.log_det.sum()
    else:
        max_steps += (
            0 if diagonal else len(used)
        )  # A recursion may yield one at a time.
        frozen, start = jax.lax.stop_gradient((residual, along.project(start)))
        t, local, steps = _newton(frozen, start, used, diagonal, max_steps)
        t, converged = t + local.step, (jnp.abs(local.step) <= _GOOD_ENOUGH).all()
        log_det = local.log_det.sum()
        if differentiable:
            t, log_det = follow_root(
                residual, where(converged, t, _START), used, diagonal
            )
    t = where(used, t, 0)
    log_density = -0.5 * ((t**2).sum() + used.sum() * math.log(2 * math.pi)) - log_det
    converged &= jnp.isfinite(log_density)
    log_density = where(converged, log_density, -jnp.inf)
    noise = along.embed(where(used, finite_or(t, 0), drawn))
    return Inversion(log_density, noise, t, where(used, drawn, 0), converged, steps)


def whole_slice(diagonal: bool) -> Slice:
    """For a noise term of each output, and none left over."""
    return Slice(lambda noise: noise, lambda t: t, diagonal)


def separable_slice(
    residual: Staged, drawn: Noise, used: Used, owner: Int[Array, " noise"]
) -> Slice:
    """For outputs that share no noise. `owner` is the output that reads each term."""

    def by_owner(values: Noise) -> Columns:
        return jax.ops.segment_sum(values, owner, len(used))

    frozen = jax.lax.stop_gradient(residual)
    slopes = jax.grad(lambda u: where(used, frozen(u), 0).sum())(
        jnp.full_like(drawn, _START)
    )
    slopes = finite_or(slopes / by_owner(jnp.abs(slopes))[owner], 0)
    direction = finite_or(slopes * jax.lax.rsqrt(by_owner(slopes**2))[owner], 0)
    rest = drawn - direction * by_owner(direction * drawn)[owner]
    return Slice(
        lambda u: by_owner(direction * u), lambda t: rest + direction * t[owner], True
    )


def dense_slice(residual: Staged, drawn: Noise, used: Used) -> Slice:
    """For any outputs: the row space of their Jacobian at the centre of the noise."""

    def row_space() -> Array:
        frozen, start = jax.lax.stop_gradient(residual), jnp.full_like(drawn, _START)
        forward = frozen.has_forward_mode and (
            len(drawn) <= 2 * len(used) or not frozen.has_reverse_mode
        )
        rows = where(
            used[:, None], finite_or(linearise(frozen, start, forward)[1], 0), 0
        )
        rows = finite_or(rows / jnp.abs(rows).max(axis=1, keepdims=True), 0)
        return orthonormalise(rows, rows[:, :0])[0]

    if len(drawn) == len(used):
        basis = jax.lax.cond(used.all(), lambda: jnp.eye(len(used)), row_space)
    else:
        basis = row_space()
    rest = drawn - matvec(basis.T, matvec(basis, drawn))
    return Slice(lambda u: matvec(basis, u), lambda t: rest + matvec(basis.T, t), False)
