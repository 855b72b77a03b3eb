"""What an optimizer must provide."""

import abc

import equinox as eqx
from jaxtyping import PRNGKeyArray

from .._backend.component import AbstractComponent
from .._errors import check_count
from .._problem.objective import Objective, Solution
from .._problem.problem import Problem
from .._problem.stages import Optima, Seeds
from .._types import Flag, Position
from .restarts import find_optima


class AbstractOptimizer(AbstractComponent):
    """Minimises one seed's distance from one start.

    Where there are as many informative outputs as parameters, each seed is started again
    from other seeds' optima until no new root turns up, at most `max_restarts` times.

    Example:
        ```python
        class GradientDescent(r2omc.AbstractOptimizer):
            def minimise(self, objective, start, rough):
                def step(_, position):
                    return position - 0.1 * jax.grad(objective.distance)(position)

                end = jax.lax.fori_loop(0, 100, step, start)
                return objective.solution(end, converged=True, evaluations=100)
        ```
    """

    max_restarts: int = eqx.field(static=True, default=48, kw_only=True)

    def __check_init__(self) -> None:
        check_count("max_restarts", self.max_restarts, least=0)

    @abc.abstractmethod
    def minimise(self, objective: Objective, start: Position, rough: Flag) -> Solution:
        """Descend from `start`, and return `objective.solution(position, ...)`.

        If `rough`, the optimum only starts a refinement and need not be precise.
        """

    def __call__(self, problem: Problem, seeds: Seeds, key: PRNGKeyArray) -> Optima:
        return find_optima(self.minimise, self.max_restarts, problem, seeds, key)
