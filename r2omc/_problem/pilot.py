"""Trial runs under the prior, from which the mask and the scales are learnt."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, Shaped

from .._backend.storing import keep
from .._logprob import Density
from .._numerics.selecting import where
from .._numerics.statistics import robust_scale
from .._types import OutputMask, Outputs
from .model import Model

_GROUPS = 64
_SEEDS = 32  # With 64 groups, enough to see a correlation of 0.12 between outputs.
_FEW_GROUPS, _FEW_SEEDS = 16, 2  # Enough for the outputs' scales.
RUNS, FEW_RUNS = 2 * _GROUPS * _SEEDS, 2 * _FEW_GROUPS * _FEW_SEEDS
_FAR_SHARE, _FAR, _NEAR = 0.25, 4, 1e-9
_WIDE = 256  # With more outputs, a column of all the runs no longer stays in cache.


def over_runs(reduce: Callable, values: Shaped[Array, "groups ... outputs"]) -> Array:
    """One value for each output. Going by groups is several times as fast if they are many."""
    if values.shape[-1] > _WIDE:
        values = keep(reduce(values, tuple(range(1, values.ndim - 1))))
    return reduce(values, tuple(range(values.ndim - 1)))


class Pilot(eqx.Module):
    """Trial runs in groups, whose two halves share seeds and differ in θ.

    `responds()`, `limits()` and `noise_scales()` describe each output.

    Attributes:
        model: The simulator and the prior, for more runs.
        runs: Flat outputs, of shape (groups, 2, seeds, outputs).
        derived: The outputs whose terms in the derived density depend on θ, if there is
            such a density.
        independent: Whether that density shows that the outputs share no noise.
        constant: The outputs that are constant by that density, if `derived` is the mask.
            The runs are then too few to tell a constant from a rare event.

    Example:
        ```python
        class Responsive(r2omc.AbstractMask):
            def __call__(self, pilot, key):
                return pilot.responds()
        ```
    """

    model: Model
    runs: Float[Array, "groups 2 seeds outputs"]
    derived: OutputMask | None = None
    independent: bool = eqx.field(static=True, default=False)
    constant: OutputMask | None = None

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


def is_brief(model: Model, density: Density | None) -> bool:
    """Whether the density can name the informative outputs in place of the trial runs.

    It overstates them where θ is multiplied by zero. That leaves the posterior as it is, but
    could cost a short output its exact first pass, and short outputs are cheap to try.
    """
    if density is None:
        return False
    derived = density.informative(model.num_outputs)
    complete = derived.all() or density.has_independent_outputs
    return bool(complete and derived.sum() > max(model.dim, _WIDE))


def run_pilot(
    model: Model, key: PRNGKeyArray, density: Density | None = None, brief: bool = False
) -> Pilot:
    groups, seeds = (_FEW_GROUPS, _FEW_SEEDS) if brief else (_GROUPS, _SEEDS)

    def group(item: tuple, model: Model) -> Array:
        over_seeds = jax.vmap(model.simulate, (None, 0))
        return jax.vmap(over_seeds, (0, None))(*item)

    pairs = model.prior_draws[: 2 * groups].reshape(groups, 2, -1)
    # Some second halves reach into the tails, where an output may begin to depend on θ.
    # One first half lies near zero, where a very wide prior cannot round the noise away.
    centre = pairs.mean(axis=(0, 1))
    reach = np.ones((groups, 2, 1))
    reach[-int(_FAR_SHARE * groups) :, 1] = _FAR
    pairs = where(reach > 1, centre + reach * (pairs - centre), pairs)
    pairs = pairs.at[0, 0].multiply(_NEAR)
    items = (pairs, jr.split(key, (groups, seeds)))
    footprint = 2 * seeds * model.footprint
    runs = model.execution.map(group, items, model, footprint=footprint)
    if density is None:
        return Pilot(model, runs)
    derived = jnp.asarray(density.informative(model.num_outputs))
    constant = jnp.asarray(density.constant(model.num_outputs)) if brief else None
    return Pilot(model, runs, derived, density.has_independent_outputs, constant)
