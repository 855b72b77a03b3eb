"""A model bundled with the means to check a posterior of it."""

from collections.abc import Callable
from dataclasses import dataclass

import distrax
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from .._backend.promotion import standard_promotion
from .._errors import DataError, SettingError, check_count
from .._types import checks_arguments


def check_flag(name: str, value: object) -> None:
    if not isinstance(value, bool):
        raise SettingError(f"`{name}` must be True or False, but is {value!r}.")


@dataclass(frozen=True, eq=False)
class Task:
    """A prior and a simulator whose posterior is known by other means.

    Attributes:
        name: The model's name, which is sbibm's name for it where there is one.
        prior: The prior, to pass to `R2OMC`.
        simulator: `(theta, key) -> one output`, to pass to `R2OMC`.
        log_likelihood: `(theta, observed) -> scalar`, the exact and normalised log
            density of a whole data set. It can be traced and differentiated.
        sampler: `(observed, rng, count) -> draws` on NumPy arrays. `reference` checks
            the arguments and calls it.
        num_observations: How many independent outputs make a data set. If more than
            one, they are stacked along a leading axis.
    """

    name: str
    prior: distrax.Distribution
    simulator: Callable[..., Array]
    log_likelihood: Callable[[Array, Array], Array]
    sampler: Callable[[np.ndarray, np.random.Generator, int], np.ndarray]
    num_observations: int = 1

    @standard_promotion
    def simulate(
        self, theta: Float[ArrayLike, "*theta"], key: PRNGKeyArray
    ) -> Float[Array, "*data"]:
        """Simulate one data set at `theta`."""
        theta = jnp.asarray(theta)
        if self.num_observations == 1:
            return self.simulator(theta, key)
        keys = jr.split(key, self.num_observations)
        return jax.vmap(lambda each: self.simulator(theta, each))(keys)

    @standard_promotion
    def observe(
        self, key: PRNGKeyArray
    ) -> tuple[Float[Array, "*theta"], Float[Array, "*data"]]:
        """Draw true parameters from the prior, and a data set from them."""
        prior_key, data_key = jr.split(key)
        theta = jnp.asarray(self.prior.sample(seed=prior_key))
        return theta, self.simulate(theta, data_key)

    @checks_arguments
    @standard_promotion
    def reference(
        self, observed: Float[ArrayLike, "*data"], key: PRNGKeyArray, count: int
    ) -> Float[Array, "draws *theta"]:
        """Draw from the exact posterior. This runs on the host, outside any trace."""
        check_count("count", count)
        data = np.asarray(observed, dtype=float)
        expected = jax.eval_shape(self.observe, key)[1].shape
        if data.shape != expected:
            raise DataError(
                f"A data set of {self.name} has shape {expected}, but `observed` has "
                f"shape {data.shape}."
            )
        if not np.isfinite(data).all():
            raise DataError("`observed` holds NaN or infinite values.")
        rng = np.random.default_rng(np.asarray(jr.key_data(key)))
        return jnp.asarray(self.sampler(data, rng, count))
