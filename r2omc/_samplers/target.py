"""The density that a sampler is given."""

from collections.abc import Callable

import equinox as eqx
from jaxtyping import Array, Float

from .._backend.execution import Execution
from .._problem.stages import as_scalar
from .._types import Position, Scalar


class Estimate(eqx.Module):
    """A log likelihood, and what it cost, for the diagnostics.

    Attributes:
        log_likelihood: A scalar.
        evaluations: The simulator runs spent.
        inversions: The solves for the noise.
        converged: Those that found a root.

    Example:
        ```python
        class OneRun(r2omc.AbstractLikelihoodWeighter):
            def log_likelihood(self, problem, regions, position, key):
                run = problem.model.simulate(position, key)
                terms = jax.scipy.stats.norm.logpdf(problem.observed, run, 0.5)
                return r2omc.Estimate(terms.sum(), evaluations=1)
        ```
    """

    log_likelihood: Scalar
    evaluations: Scalar = eqx.field(converter=as_scalar, default=0)
    inversions: Scalar = eqx.field(converter=as_scalar, default=0)
    converged: Scalar = eqx.field(converter=as_scalar, default=0)


class Target(eqx.Module):
    """Prior × likelihood. Both functions are PyTrees that hold their own arrays.

    Attributes:
        log_likelihood: `(position, key, latents) -> Estimate`.
        footprint: The array elements that it needs for one position.
    """

    log_prior: Callable[[Position], Scalar]
    log_likelihood: Callable[..., Estimate]
    prior_draws: Float[Array, "draws params"]
    footprint: int = eqx.field(static=True, default=1)
    execution: Execution = eqx.field(default_factory=Execution)
