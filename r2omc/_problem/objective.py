"""One seed's optimisation problem, and what is known at its solution."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._distance import AbstractDistance, AbstractLeastSquaresDistance
from .._jaxpr.partial_eval import Staged, stage
from .._numerics.linalg import gram, linearise, matvec, solve_positive, whitener
from .._numerics.selecting import take, where
from .._numerics.statistics import finite_or
from .._types import Count, Flag, OutputMask, Outputs, Position, Scalar
from .model import DENSE_LIMIT

# In units of the floating-point resolution: the ridge that keeps JᵀJ positive, and the
# least pivot for which that ridge changes a determinant by under one per cent.
_RIDGE, _LEAST_PIVOT = 16, 1000
_MATCH = 1e-4  # A residual this small a part of the noise is zero.
_PROBES = 4  # Random directions that estimate the diagonal of JᵀJ.


def compare(
    distance: AbstractDistance,
    metric: AbstractLeastSquaresDistance,
    simulated: Outputs,
    observed: Outputs,
    used: OutputMask,
) -> tuple[Scalar, Scalar]:
    """The distance and the squared residual over the used outputs; inf if either fails."""
    simulated, observed = where(used, simulated, 0), where(used, observed, 0)
    squares = finite_or(metric(simulated, observed), jnp.inf)
    if isinstance(distance, AbstractLeastSquaresDistance):
        return squares, squares
    value = finite_or(distance(simulated, observed), jnp.inf)
    return where(squares < jnp.inf, value, jnp.inf), squares


class Quadratic(eqx.Module):
    """The distance at a point, and the Gauss-Newton model ‖r + J δ‖² around it.

    Here r is the objective's residual and J its Jacobian. `step(damping)` gives the δ
    that minimises the model plus damping × ‖δ‖².

    Attributes:
        distance: The pipeline's distance.
        squares: ‖r‖².
        gradient: Jᵀr.
        curvature: JᵀJ.

    Example:
        ```python
        class OneStep(r2omc.AbstractOptimizer):
            def minimise(self, objective, start, rough):
                end = start + objective.quadratic(start).step(jnp.zeros(()))
                return objective.solution(end, converged=True, evaluations=2)
        ```
    """

    distance: Scalar
    squares: Scalar
    gradient: Position
    curvature: Float[Array, "params params"]

    def regularised(
        self, damping: Scalar | float = 0.0
    ) -> Float[Array, "params params"]:
        limits, diagonal = jnp.finfo(self.gradient.dtype), jnp.diagonal(self.curvature)
        ridge = damping + _RIDGE * limits.eps * diagonal + limits.tiny**0.5
        return self.curvature + jnp.diag(ridge)

    def step(self, damping: Scalar) -> Position:
        """The damped Gauss-Newton step."""
        return -solve_positive(self.regularised(damping), self.gradient)


class Solution(eqx.Module):
    """Where an optimiser stopped, as `Objective.solution` describes it.

    `log_det()` is -log |det J|, for the Jacobian J of the objective's residual.

    Attributes:
        position: The optimum.
        distance: The distance there, and inf if the simulator failed.
        whitener: Lower triangular W with W JᵀJ Wᵀ = I; only its diagonal for a very
            large problem.
        error: The Gauss-Newton step that remains.
        regular: Whether J has full column rank and describes the simulator.
        converged: Whether more steps would gain nothing.
        evaluations: The number of simulator runs spent.

    Example:
        ```python
        class Roomy(r2omc.AbstractRegionBuilder):
            def build(self, objective, solution, epsilon):
                factor = 1.2 * jnp.sqrt(epsilon) * solution.whitener.T
                return r2omc.Ellipsoid(solution.position, factor)
        ```
    """

    position: Float[Array, "*seeds params"]
    distance: Float[Array, " *seeds"]
    whitener: Array
    error: Float[Array, "*seeds params"]
    regular: Array
    converged: Array
    evaluations: Array

    def log_det(self) -> Array:
        """-log |det J|."""
        dense = self.whitener.ndim > self.position.ndim
        diagonal = (
            jnp.diagonal(self.whitener, axis1=-2, axis2=-1) if dense else self.whitener
        )
        return jnp.log(diagonal).sum(axis=-1)


class Objective(eqx.Module):
    """d(g(θ, u), y) for one seed u and one observation y, as a function of position.

    `distance`, `residual`, `slope` and `quadratic` evaluate it at a position, and
    `solution` makes an optimizer's result.

    Attributes:
        simulate: `position -> outputs`, with this seed's noise.
        observed: The flat observation.
        used: The outputs that are neither masked nor missing.

    Example:
        ```python
        class GaussNewton(r2omc.AbstractOptimizer):
            def minimise(self, objective, start, rough):
                jacobian = jax.jacfwd(objective.residual)(start)
                end = start - jnp.linalg.lstsq(jacobian, objective.residual(start))[0]
                return objective.solution(end, converged=True, evaluations=2)
        ```
    """

    simulate: Staged
    advance: Staged
    observed: Outputs
    used: OutputMask
    least_noise: Outputs
    measure: AbstractDistance
    metric: AbstractLeastSquaresDistance
    _narrow: "Objective | None" = None

    def with_columns(
        self, columns: Int[Array, " n"] | slice, example: Position
    ) -> "Objective":
        """The same objective, whose Jacobian leaves out the other, masked, outputs."""
        if (metric := self.measure._restricted(columns, len(self.observed))) is None:
            return self
        narrow = Objective(
            stage(lambda z: self.simulate(z)[columns], example),
            self.advance,
            *take((self.observed, self.used, self.least_noise), columns),
            measure=metric,
            metric=metric,
        )
        return dataclasses.replace(self, _narrow=narrow)

    def _compare(self, simulated: Outputs) -> tuple[Scalar, Scalar]:
        return compare(self.measure, self.metric, simulated, self.observed, self.used)

    def _whiten(self, difference: Outputs) -> Outputs:
        return self.metric.whiten(where(self.used, difference, 0))

    def distance(self, position: Position) -> Scalar:
        """The distance to the observation, and inf where the simulator fails."""
        return self._compare(self.simulate(position))[0]

    def residual(self, position: Position) -> Outputs:
        """The scaled differences of the unmasked outputs from the observation."""
        return self._whiten(self.simulate(position) - self.observed)

    def slope(self, position: Position) -> tuple[Scalar, Position]:
        """The distance and its gradient, which is zero where it is not finite."""
        if self.simulate.has_reverse_mode:
            value, gradient = jax.value_and_grad(self.distance)(position)
        else:
            value, gradient = (
                self.distance(position),
                jax.jacfwd(self.distance)(position),
            )
        return value, finite_or(gradient, 0)

    def negligible(self) -> Scalar:
        """The squared residual below which a root has been found."""
        rounding = 2 * jnp.finfo(self.observed.dtype).eps * jnp.abs(self.observed)
        return (self._whiten(_MATCH * self.least_noise + rounding) ** 2).sum()

    def quadratic(self, position: Position) -> Quadratic:
        """The Gauss-Newton model around a position, for the cost of one Jacobian."""
        if self._narrow is not None:
            return self._narrow.quadratic(position)
        forward = self.simulate.has_forward_mode
        simulated, jacobian = linearise(self.simulate, position, forward)
        jacobian = jax.vmap(self._whiten, 1, 1)(finite_or(jacobian, 0))
        gradient = matvec(jacobian.T, self._whiten(simulated - self.observed))
        return Quadratic(*self._compare(simulated), gradient, gram(jacobian))

    def solution(
        self,
        position: Position,
        *,
        converged: Flag | bool,
        evaluations: Count | int,
        quadratic: Quadratic | None = None,
    ) -> Solution:
        """Describe an optimum. Pass `quadratic` if it is at hand, to save a Jacobian."""
        if len(position) > DENSE_LIMIT:
            distance, error = self.distance(position), jnp.zeros_like(position)
            factor, regular = self._diagonal_whitener(position), jnp.array(False)
        else:
            quadratic = quadratic or self.quadratic(position)
            distance, factor = quadratic.distance, whitener(quadratic.regularised())
            error = -matvec(factor.T, matvec(factor, quadratic.gradient))
            pivots = 1 / (jnp.diagonal(factor) ** 2 * jnp.diagonal(quadratic.curvature))
            least = _LEAST_PIVOT * jnp.finfo(position.dtype).eps
            regular = ((pivots > least) & (pivots < 2)).all() & (distance < jnp.inf)
        flags = regular, jnp.asarray(converged), jnp.asarray(evaluations, jnp.int32)
        return Solution(position, distance, factor, error, *flags)

    def _diagonal_whitener(self, position: Position) -> Position:
        signs = np.random.default_rng(0).choice(
            [-1.0, 1.0], (_PROBES, len(self.observed))
        )
        (rows,) = jax.vmap(jax.vjp(self.residual, position)[1])(jnp.asarray(signs))
        return jax.lax.rsqrt(finite_or(rows**2, 0).mean(axis=0) + 1)
