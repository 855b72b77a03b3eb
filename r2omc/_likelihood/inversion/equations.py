"""The equations g(θ, u, key) = y, which are solved for the standard normal noise u."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ..._backend.keys import example_key
from ..._backend.modules import with_fields
from ..._errors import ModelError
from ..._jaxpr.partial_eval import Staged, stage
from ..._logprob import Unsupported, expose_noise
from ..._problem.model import Model
from ..._problem.problem import Problem
from ..._types import Flag, Position, Scalar
from .newton import Noise

Codes = Float[Array, "observations code"]


def is_worth_solving(model: Model) -> bool:
    """Whether the user named the noise, or the code shows that solving for it may do."""
    if model.with_noise is not None:
        return True
    plan = expose_noise(model.trace)
    return model.differentiable and not (
        isinstance(plan, Unsupported) or plan.is_summary
    )


def _unweighted(position: Position, noise: Noise, key: PRNGKeyArray) -> Scalar:
    return jnp.zeros(())


class Equations(NamedTuple):
    """Two functions of a position, the noise and a key, and the data to match.

    Attributes:
        log_weight: Corrects the noise's density, for draws whose quantile function is
            approximate.
        size: The length of the noise.
        problem: With only the outputs that `simulate` gives.
        covers_mask: Whether those include every unmasked output.
    """

    simulate: Staged
    log_weight: Callable[[Position, Noise, PRNGKeyArray], Scalar]
    size: int
    problem: Problem
    covers_mask: Flag | bool = True

    @classmethod
    def of(cls, problem: Problem) -> "Equations":
        model = problem.model
        if model.with_noise is not None:
            return cls(model.with_noise, _unweighted, model.noise_size, problem)
        if isinstance(plan := expose_noise(model.trace), Unsupported):
            raise ModelError(
                f"The simulator's noise cannot be solved for. {plan} Or name the noise in "
                "an r2omc.NoiseSimulator, or use the default weighter."
            )

        def run(position: Position, noise: Noise, key: PRNGKeyArray) -> tuple:
            return plan.run(model.trace.inputs(position), noise, key)

        examples, kept = (
            (model.scale, jnp.zeros(plan.size), example_key()),
            plan.outputs,
        )
        both = stage(run, *examples)
        functions = (stage(lambda *x, i=i: both(*x)[i], *examples) for i in (0, 1))
        if len(kept) == model.num_outputs:
            return cls(next(functions), next(functions), plan.size, problem)
        fewer = with_fields(
            problem,
            observed=problem.observed[:, kept],
            present=None if problem.present is None else problem.present[:, kept],
            mask=problem.mask[kept],
            width=min(problem.width, len(kept)),
            width_is_exact=problem.width_is_exact and problem.available is None,
        )
        covers = fewer.mask.sum() == problem.mask.sum()
        return cls(next(functions), next(functions), plan.size, fewer, covers)

    @property
    def num_outputs(self) -> int:
        return len(self.problem.mask)

    @property
    def examples(self) -> tuple:
        """A position, noise and a key, to trace with."""
        return self.problem.model.prior_draws[0], jnp.zeros(self.size), example_key()

    def factored(self) -> tuple[Staged, Staged] | None:
        """`encode` and `decode`, if g = decode(encode(θ, u, key)) for a code as long as y."""
        if (found := self.simulate.factored(1, self.num_outputs)) is None:
            return None
        code = jnp.zeros(self.num_outputs)
        return stage(found[0], *self.examples), stage(found[1], code)

    def of_codes(self, encode: Staged, codes: Codes) -> "Equations":
        """The equations that are left once the data have been taken back to their codes."""
        problem = with_fields(
            self.problem,
            observed=codes,
            present=None,
            mask=jnp.ones(self.num_outputs, bool),
            width=self.num_outputs,
            width_is_exact=True,
        )
        return self._replace(simulate=encode, problem=problem)
