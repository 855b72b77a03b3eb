"""Trial runs under the prior, from which the mask and the scales are learnt."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, Shaped

from .._backend.storing import keep
from .._numerics.selecting import where
from .._numerics.statistics import robust_scale
from .._types import OutputMask, Outputs
from .model import Model

_GROUPS = 64
_SEEDS = 32  # With 64 groups, enough to see a correlation of 0.12 between outputs.
_FAR_GROUPS, _FAR, _NEAR = 16, 4, 1e-9
RUNS = 2 * _GROUPS * _SEEDS
_WIDE = 256  # With more outputs, a column of all the runs no longer stays in cache.


def over_runs(reduce: Callable, values: Shaped[Array, "groups ... outputs"]) -> Array:
    """One value for each output. Going by groups is several times as fast if they are many."""
    if values.shape[-1] > _WIDE:
        values = keep(reduce(values, tuple(range(1, values.ndim - 1))))
    return reduce(values, tuple(range(values.ndim - 1)))


class Pilot(eqx.Module):
    """Groups of runs. The two halves of a group share seeds and differ in θ."""

    model: Model
    runs: Float[Array, "groups 2 seeds outputs"]

    @property
    def simulations(self) -> Float[Array, "groups seeds outputs"]:
        """One half of each group, so that no seed appears twice."""
        return self.runs[:, 0]

    def noise_scales(self) -> Float[Array, "groups outputs"]:
        """Each output's spread over seeds, at each θ. Zero where it has none."""
        return robust_scale(self.simulations.swapaxes(0, 1))

    def limits(self) -> tuple[Outputs, Outputs]:
        """The least and the greatest finite value of each output."""
        finite = jnp.isfinite(self.runs)
        least = over_runs(jnp.min, where(finite, self.runs, jnp.inf))
        return least, over_runs(jnp.max, where(finite, self.runs, -jnp.inf))

    def responds(self) -> OutputMask:
        """The outputs that change with θ while the seed stays the same."""
        change = self.runs[:, 0] - self.runs[:, 1]
        return over_runs(jnp.any, (change != 0) & jnp.isfinite(change))


def run_pilot(model: Model, key: PRNGKeyArray) -> Pilot:
    def group(item: tuple, model: Model) -> Array:
        over_seeds = jax.vmap(model.simulate, (None, 0))
        return jax.vmap(over_seeds, (0, None))(*item)

    pairs = model.prior_draws[: 2 * _GROUPS].reshape(_GROUPS, 2, -1)
    # Some second halves reach into the tails, where an output may begin to depend on θ.
    # One first half lies near zero, where a very wide prior cannot round the noise away.
    centre = pairs.mean(axis=(0, 1))
    reach = np.ones((_GROUPS, 2, 1))
    reach[-_FAR_GROUPS:, 1] = _FAR
    pairs = where(reach > 1, centre + reach * (pairs - centre), pairs)
    pairs = pairs.at[0, 0].multiply(_NEAR)
    items = (pairs, jr.split(key, (_GROUPS, _SEEDS)))
    footprint = 2 * _SEEDS * model.footprint
    return Pilot(model, model.execution.map(group, items, model, footprint=footprint))
