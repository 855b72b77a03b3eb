"""A model bound to data, a mask and a distance."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .._backend.modules import with_fields
from .._distance import AbstractDistance, AbstractLeastSquaresDistance
from .._jaxpr.partial_eval import stage
from .._logprob import Density, Unsupported, derive
from .._numerics.statistics import log_ball_volume
from .._types import Count, Flag, OutputMask, Outputs, Scalar
from .model import DENSE_LIMIT, Model
from .objective import Objective


class Problem(eqx.Module):
    """A model and its data, which every stage works on.

    `used(n)` gives the outputs of observation n that count, and `objective(key, n)` the
    `Objective` of matching it with the noise from one key.

    Attributes:
        model: The simulator and the prior, on flat positions.
        distance: The pipeline's distance, with its scales fitted.
        observed: Shape (observations, outputs): flat, summarised, and zero if missing.
        num_observations: The length of `observed`.
        available: The entries that are neither missing nor left out by the user's own
            mask or distance. `None` if that is all of them.
        mask: The outputs that are compared.
        noise_distance: The typical distance between two runs with the same θ.
        width: A static bound on the number of unmasked outputs.
        trial_runs: The simulations that the mask and the scales cost.
        derives: Whether the pipeline has a use for a derived density.
        overdetermined: Whether the code shows more informative outputs than parameters.

    Example:
        ```python
        class SkipsGaps(r2omc.AbstractLikelihoodWeighter):
            def log_likelihood(self, problem, regions, position, key):
                theta = problem.model.constrain(position)
                terms = jax.scipy.stats.norm.logpdf(problem.observed, theta, 0.1)
                used = jax.vmap(problem.used)(jnp.arange(problem.num_observations))
                return terms.sum(where=used)
        ```
    """

    model: Model
    distance: AbstractDistance
    metric: AbstractLeastSquaresDistance
    observed: Float[Array, "observations outputs"]
    present: Bool[Array, "observations outputs"] | None
    available: Bool[Array, "observations outputs"] | None
    mask: OutputMask
    least_noise: Outputs
    noise_distance: Scalar
    noise_squares: Scalar
    failure: Count
    doubts: Count
    width: int = eqx.field(static=True)
    trial_runs: int = eqx.field(static=True)
    derives: bool = eqx.field(static=True, default=False)
    width_is_exact: bool = eqx.field(static=True, default=False)
    overdetermined: bool = eqx.field(static=True, default=False)

    @property
    def num_observations(self) -> int:
        return len(self.observed)

    @property
    def num_entries(self) -> Count:
        """The number of observed values that are neither masked nor missing."""
        present = True if self.present is None else self.present
        return jnp.broadcast_to(self.mask & present, self.observed.shape).sum()

    @property
    def density(self) -> Density | Unsupported:
        """The density of these data, or why it cannot be derived."""
        return derive(self.model.trace, missing=self.available is not None)

    @property
    def obstacle(self) -> str:
        """What kept the pipeline from a derived density, if anything did."""
        density = self.density if self.derives else None
        return str(density) if isinstance(density, Unsupported) else ""

    @property
    def has_least_squares_distance(self) -> bool:
        return isinstance(self.distance, AbstractLeastSquaresDistance)

    @property
    def has_square_shape(self) -> bool:
        """Whether some mask would leave one equation for each parameter."""
        fits = self.model.dim <= min(self.model.num_outputs, DENSE_LIMIT)
        # Without a Jacobian there are no roots, and nothing to weight them by.
        smooth = self.model.differentiable and not self.model.is_discrete
        return self.num_observations == 1 and fits and smooth

    @property
    def may_be_square(self) -> bool:
        """Whether this mask may, as far as is known without reading its values."""
        fits = self.width == self.model.dim or not self.width_is_exact
        return self.has_square_shape and fits and not self.overdetermined

    @property
    def is_square(self) -> Flag:
        if self.width_is_exact:
            return jnp.array(self.may_be_square)
        return (self.mask.sum() == self.model.dim) & self.may_be_square

    def used(self, observation: Count | int) -> OutputMask:
        """The outputs of one observation that are neither masked nor missing."""
        return (
            self.mask if self.present is None else self.mask & self.present[observation]
        )

    def objective(self, key: PRNGKeyArray, observation: Count | int = 0) -> Objective:
        """The deterministic problem of one seed, with its noise already drawn."""
        model = self.model
        whole = Objective(
            simulate=stage(lambda z: model.simulate(z, key), model.prior_draws[0]),
            advance=model.advance,
            observed=self.observed[observation],
            used=self.used(observation),
            least_noise=self.least_noise,
            measure=self.distance,
            metric=self.metric,
        )
        if 2 * self.width > model.num_outputs:
            return whole
        return whole.with_columns(self.columns(self.width), model.prior_draws[0])

    def columns(self, count: int) -> Int[Array, " columns"] | slice:
        """An index that picks `count` outputs, the unmasked ones first."""
        if count >= len(self.mask):
            return slice(None)
        return jnp.argsort(~self.mask, stable=True)[:count]

    def table(self, columns: Array | slice) -> tuple[Array, Array, int | None]:
        """The observed columns, which of them count, and the latter's `vmap` axis."""
        if self.present is None:
            return self.observed[:, columns], self.mask[columns], None
        return self.observed[:, columns], (self.mask & self.present)[:, columns], 0

    def log_acceptance_volume(self, tolerance: Scalar) -> Scalar:
        """Log volume of the outputs within `tolerance` of the data, over observations."""

        def one(used: OutputMask) -> Scalar:
            count = used.sum(dtype=float)
            ball = log_ball_volume(count) + count / 2 * jnp.log(tolerance)
            return ball - self.metric.log_det(used)

        return jax.vmap(lambda n: one(self.used(n)))(
            jnp.arange(len(self.observed))
        ).sum()

    def narrowed(self, width: int) -> "Problem":
        """The same problem, once its mask can be read."""
        whole = self.available is None or jax.device_get(self.available).all()
        available = None if whole else self.available
        return with_fields(self, available=available, width=width, width_is_exact=True)

    def narrowed_by_density(self) -> "Problem":
        """The same problem, where the mask is traced but the density is known.

        The code may overstate what is informative, as with a factor of zero. The
        likelihood then answers in place of the first pass, and is as exact.
        """
        if self.available is not None or isinstance(
            density := self.density, Unsupported
        ):
            return self
        count = density.informative(self.model.num_outputs).sum()
        return dataclasses.replace(self, overdetermined=bool(count > self.model.dim))
