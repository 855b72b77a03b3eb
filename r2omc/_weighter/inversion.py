"""The weighter that solves for a simulator's noise."""

import equinox as eqx
from jaxtyping import PRNGKeyArray

from .._backend.modules import with_fields
from .._errors import check_count
from .._likelihood.inversion.likelihood import InversionLikelihood
from .._problem.problem import Problem
from .._types import Positions
from .estimator import AbstractEstimatorWeighter
from .learned import LearnedDensity


class NoiseInversion(AbstractEstimatorWeighter):
    """The exact likelihood N(u) / |det ∂g/∂u|, at the noise u that solves g(θ, u) = y.

    The noise is that of a `NoiseSimulator`, and otherwise the simulator's continuous draws.
    Surplus noise and other draws are averaged over, with as many draws as keep the
    estimate's variance low, up to `max_draws`. There must be one root in the noise. If
    there is not, this weighter says why, where the default one would learn the likelihood.

    Attributes:
        max_steps: The limit on Newton steps for one solve.
        max_draws: By default, as many as a fixed budget of work allows, and at least 16.

    Example:
        ```python
        r2omc.R2OMC(simulator, prior, weighter=r2omc.NoiseInversion())
        ```
    """

    max_steps: int = eqx.field(static=True, default=40)
    max_draws: int | None = eqx.field(static=True, default=None)
    _may_learn: bool = eqx.field(static=True, default=False, repr=False, kw_only=True)

    def __check_init__(self) -> None:
        check_count("max_steps", self.max_steps)
        if self.max_draws is not None:
            check_count("max_draws", self.max_draws)

    def likelihood(self, problem: Problem, key: PRNGKeyArray) -> "NoiseInversion":
        settings = self.max_steps, self.max_draws
        return self._holding(InversionLikelihood.of(problem, *settings, key))

    def prepare(
        self, problem: Problem, starts: Positions, key: PRNGKeyArray
    ) -> tuple["NoiseInversion", Positions]:
        if not isinstance(self._value, InversionLikelihood):  # Not ready for a problem.
            return self, starts
        value = with_fields(self._value, problem=problem)
        return self._holding(value.with_shortcuts(starts, key)), starts

    def _fallback(self) -> LearnedDensity | None:
        return LearnedDensity() if self._may_learn else None
