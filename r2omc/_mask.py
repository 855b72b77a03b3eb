"""Masks: which outputs carry information about the parameters."""

import abc
import math
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray, PyTree

from ._backend.component import AbstractComponent
from ._errors import SettingError, check_count, check_range
from ._numerics.linalg import linearise
from ._numerics.statistics import finite_or
from ._problem.model import Model
from ._problem.pilot import Pilot, over_runs
from ._types import OutputMask, Outputs, checks_arguments

_BUCKETS = 32  # Kept outputs are pooled into this many, so the test is linear in size.
_FALSE_ALARMS = 1e-4  # The chance of keeping some output that is in truth unrelated.
_SKEW = 1.6  # A sum of squared correlations has a longer tail than a normal.


class AbstractMask(AbstractComponent):
    """Chooses the outputs to compare. It never sees the data.

    Example:
        ```python
        class FirstOutput(r2omc.AbstractMask):
            def __call__(self, pilot, key):
                return jnp.arange(pilot.model.num_outputs) == 0
        ```
    """

    # Whether it may leave out an informative output, which the likelihood then ignores too.
    _is_a_choice: ClassVar[bool] = True
    # Whether a few trial runs will do, where the derived density names the outputs.
    _needs_few_runs: ClassVar[bool] = False

    @abc.abstractmethod
    def __call__(self, pilot: Pilot, key: PRNGKeyArray) -> OutputMask:
        """True for each flattened output to keep.

        `pilot.runs` holds simulations under the prior, and `pilot.model` makes more.
        """


def _standardised(values: Array) -> Array:
    centred = values - values.mean(axis=-2, keepdims=True)
    squares = (centred**2).sum(axis=-2, keepdims=True)
    return centred * jax.lax.rsqrt(squares + 1e-6)


def _shares_noise(
    simulations: Float[Array, "groups seeds outputs"], kept: OutputMask
) -> OutputMask:
    """Grow `kept` by the outputs that depend on a kept one when θ is held fixed."""
    groups, seeds, outputs = simulations.shape
    buckets = min(outputs, _BUCKETS)
    threshold = math.sqrt(2 * math.log(4 * outputs * buckets / _FALSE_ALARMS))

    def grow(state: tuple[OutputMask, Array]) -> tuple[OutputMask, Array]:
        kept, _ = state
        member = kept[:, None] & (
            jnp.cumsum(kept)[:, None] % buckets == jnp.arange(buckets)
        )

        def add(sums: tuple[Array, Array], runs: Array) -> tuple[tuple, None]:
            # Ranks show a shared shift, and their squares a shared scale.
            ranks = ((runs[:, None] > runs).astype(float) - (runs[:, None] < runs)).sum(
                1
            )
            features = _standardised(jnp.stack([ranks, ranks**2 / seeds]))
            anchors = _standardised(features @ member.astype(float))
            scores = math.sqrt(seeds - 1) * jnp.einsum(
                "fsb,gso->fgbo", anchors, features
            )
            return (sums[0] + scores, sums[1] + scores**2), None

        zeros = jnp.zeros((2, 2, buckets, outputs))
        (total, squares), _ = jax.lax.scan(add, (zeros, zeros), simulations)
        steady = jnp.abs(total) / math.sqrt(groups)
        varying = (
            (squares - groups) / math.sqrt(2 * groups) / _SKEW
        )  # The sign may flip.
        grown = kept | (jnp.maximum(steady, varying) > threshold).any(axis=(0, 1, 2))
        return grown, (grown != kept).any() & ~grown.all()

    return jax.lax.while_loop(lambda state: state[1], grow, (kept, ~kept.all()))[0]


class DependenceMask(AbstractMask):
    """The default: keeps every output that can change the posterior, in any units.

    That is an output that changes with θ for a fixed seed, smoothly or in steps; one
    that fails depending on θ; and one that shares noise with a kept output. Among
    hundreds of outputs, a derived likelihood names these, and few trial runs are made.

    Example:
        ```python
        r2omc.R2OMC(simulator, prior, mask=r2omc.DependenceMask()).compute_mask()
        ```
    """

    _is_a_choice: ClassVar[bool] = False
    _needs_few_runs: ClassVar[bool] = True

    def __call__(self, pilot: Pilot, key: PRNGKeyArray) -> OutputMask:
        if pilot.constant is not None and pilot.derived is not None:
            return pilot.derived
        kept = pilot.responds()
        if len(kept) == 1:
            return kept
        failed = ~jnp.isfinite(pilot.runs)
        explained = (failed & kept).any(axis=(1, 3))[..., None]
        kept |= over_runs(jnp.any, (failed[:, 0] != failed[:, 1]) & ~explained)
        return kept if pilot.independent else _shares_noise(pilot.simulations, kept)


@checks_arguments
class GradientMask(AbstractMask):
    """The paper's test: keeps output i if E ‖∇_θ g_i(θ, u)‖ > `threshold`.

    The mean is over `num_parameters` prior draws times `num_seeds` seeds, and the
    threshold defaults to machine precision. The test depends on units, and it drops
    step functions of θ and outputs that only share noise.

    Example:
        ```python
        r2omc.R2OMC(simulator, prior, mask=r2omc.GradientMask(threshold=1e-4))
        ```
    """

    threshold: ArrayLike | None = None
    num_parameters: int = eqx.field(static=True, default=50)
    num_seeds: int = eqx.field(static=True, default=50)

    def __check_init__(self) -> None:
        if self.threshold is not None:
            check_range("threshold", self.threshold)
        check_count("num_parameters", self.num_parameters)
        check_count("num_seeds", self.num_seeds)

    def sensitivity(self, pilot: Pilot, key: PRNGKeyArray) -> Outputs:
        """The mean gradient norm of each output, over the runs that did not fail."""
        model = pilot.model

        def norms(item: tuple[Array, PRNGKeyArray], model: Model) -> Outputs:
            forward = model.simulate.has_forward_mode
            rows = linearise(lambda z: model.simulate(z, item[1]), item[0], forward)[1]
            return jnp.linalg.norm(rows, axis=1)

        draw, seed = divmod(
            jnp.arange(self.num_parameters * self.num_seeds), self.num_seeds
        )
        positions = model.prior_draws[draw % len(model.prior_draws)]
        items = positions, jr.split(key, self.num_seeds)[seed]
        values = model.execution.map(
            norms, items, model, footprint=model.footprint * model.dim
        )
        return finite_or(values, 0).sum(0) / jnp.maximum(jnp.isfinite(values).sum(0), 1)

    def __call__(self, pilot: Pilot, key: PRNGKeyArray) -> OutputMask:
        sensitivity = self.sensitivity(pilot, key)
        default = jnp.finfo(sensitivity.dtype).eps
        keep = sensitivity > (default if self.threshold is None else self.threshold)
        # An output may depend on a whole number, which no gradient shows.
        return keep | pilot.responds() if pilot.model.is_discrete else keep


def _flat_mask(keep: PyTree) -> Array:
    return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(keep)]) != 0


class FixedMask(AbstractMask):
    """Keeps the outputs where `keep`, booleans shaped like one output, is true.

    Example:
        ```python
        r2omc.R2OMC(simulator, prior, mask=r2omc.FixedMask(jnp.array([True, False])))
        ```
    """

    keep: Bool[Array, " outputs"]
    _needs_few_runs: ClassVar[bool] = True

    def __init__(self, keep: PyTree):
        self.keep = _flat_mask(keep)

    def __call__(self, pilot: Pilot, key: PRNGKeyArray) -> OutputMask:
        if len(self.keep) != pilot.model.num_outputs:
            raise SettingError(
                f"The mask has {len(self.keep)} entries, but there are "
                f"{pilot.model.num_outputs} outputs. Give one boolean for each."
            )
        return self.keep


class NoMask(AbstractMask):
    """Keeps every output.

    Example:
        ```python
        r2omc.R2OMC(simulator, prior, mask=r2omc.NoMask())
        ```
    """

    _is_a_choice: ClassVar[bool] = False
    _needs_few_runs: ClassVar[bool] = True

    def __call__(self, pilot: Pilot, key: PRNGKeyArray) -> OutputMask:
        return jnp.ones(pilot.model.num_outputs, bool)
