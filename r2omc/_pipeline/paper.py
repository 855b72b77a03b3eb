"""The paper's own parts and settings, as `R2OMC.paper`."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Literal, TypeVar, get_args

import jax.numpy as jnp
from jaxtyping import PyTree

from .._backend.promotion import standard_promotion
from .._distance import SquaredEuclidean
from .._errors import SettingError, check_count, check_range
from .._mask import GradientMask
from .._numerics.selecting import select
from .._optimizer.wrappers import OptaxOptimizer
from .._prior.base import AbstractPrior
from .._prior.convert import as_prior
from .._problem.signature import dimension
from .._proposal.mixture import RegionMixture
from .._proposal.optima import KeptOptima
from .._region.builders import FixedBox, Hyperbox, LineSearch
from .._region.tolerance import Tolerance
from .._simulator import AbstractSimulator
from .._types import Position, Scalar, SimulatorFn, checks_arguments
from .._weighter.base import AbstractWeighter
from .._weighter.candidates import HardCount, SoftCount
from .._weighter.regions import AcceptanceCount, OwnRegion, RegionCount

if TYPE_CHECKING:
    import optax

Pipeline = TypeVar("Pipeline")
Weights = Literal["printed", "own region", "hard count", "soft count", "optima"]

_FEW_PARAMETERS = 5  # Beyond this, a ball fills under a tenth of its box.
_CANDIDATE_FRACTION = 0.5  # That of the authors' library.


@functools.cache
@checks_arguments
def _adam(learning_rate: float, restart_every: int) -> "optax.GradientTransformation":
    """Cached, because each new Optax optimiser is a new function to compile for."""
    import optax

    adam = optax.adam(learning_rate)
    if not restart_every:
        return adam

    def init(params: PyTree) -> PyTree:
        return jnp.zeros((), jnp.int32), adam.init(params)

    def update(updates: PyTree, state: PyTree, params: PyTree = None) -> PyTree:
        steps, moments = state
        moments = select(steps % restart_every == 0, adam.init(updates), moments)
        change, moments = adam.update(updates, moments)
        return change, (steps + 1, moments)

    return optax.GradientTransformation(init, update)


@checks_arguments
def _weighter(
    weights: str, scale: float | Scalar | None, by_boxes: bool
) -> AbstractWeighter:
    if weights == "hard count":
        return HardCount(scale, divide_by_proposal=False)
    if weights == "soft count":
        return SoftCount(scale, _CANDIDATE_FRACTION, divide_by_proposal=False)
    if scale is not None:
        raise SettingError(
            f'`count_scale` does nothing with weights="{weights}". Leave it out, or '
            'pass weights="hard count" or "soft count".'
        )
    if weights == "printed":
        return RegionCount() if by_boxes else AcceptanceCount()
    return OwnRegion()


@checks_arguments
@standard_promotion
def paper(
    cls: Callable[..., Pipeline],
    simulator: AbstractSimulator | SimulatorFn,
    prior: AbstractPrior | PyTree,
    *,
    num_seeds: int = 1000,
    num_draws: int = 8192,
    mask_threshold: float | Scalar | None = None,
    mask_samples: int = 50,
    learning_rate: float = 0.1,
    num_steps: int = 200,
    keep_fraction: float | Scalar | None = None,
    keep_below: float | Scalar | None = None,
    tolerance: float | Scalar | None = None,
    step_size: float | Scalar = 0.1,
    max_line_steps: int = 100,
    refinements: int | None = None,
    boxes_stand_in: bool | None = None,
    half_width: float | Scalar | Position | None = None,
    weights: Weights = "printed",
    count_scale: float | Scalar | None = None,
    num_resampled: int | None = None,
    restart_every: int | None = None,
    keep_inside_prior: bool = False,
    **options: object,
) -> Pipeline:
    """The paper's Algorithms 1 and 2.

    The arguments from `half_width` on select what the authors' code does instead.

    Args:
        simulator: As for `R2OMC`.
        prior: As for `R2OMC`.
        num_seeds: S, for each observation.
        num_draws: P.
        mask_threshold: τ. By default machine precision.
        mask_samples: The prior draws, and the seeds, of the gradient test.
        learning_rate: Adam's.
        num_steps: Adam's.
        keep_fraction: The share of seeds to keep. By default 0.8.
        keep_below: Instead, the greatest optimised distance to keep.
        tolerance: ε. By default twice the worst kept distance, with a floor.
        step_size: η, of the line search.
        max_line_steps: L.
        refinements: R. By default as many as give each box a width.
        boxes_stand_in: Whether boxes replace the simulator in the weights. By default
            they do above five parameters.
        half_width: That of a `FixedBox`, to replace the line search.
        weights: "printed" is the paper's formula. "own region" is `OwnRegion`. "hard
            count" is `HardCount`, and "soft count" is `SoftCount` on the better half of
            the draws; neither divides by the proposal. "optima" is `KeptOptima`.
        count_scale: The hard count's greatest distance, or the soft count's T.
        num_resampled: Return only this many draws, picked without replacement.
        restart_every: The steps after which Adam forgets its moments.
        keep_inside_prior: Whether only optima that the prior allows can be kept.
        **options: Any other argument of `R2OMC`, to replace a part.
    """
    check_range("learning_rate", learning_rate)
    if count_scale is not None:
        check_range("count_scale", count_scale)
    if restart_every is not None:
        check_count("restart_every", restart_every)
    if not isinstance(weights, str) or weights not in get_args(Weights):
        raise SettingError(
            f"`weights` must be one of {get_args(Weights)}, but is {weights!r}."
        )
    if weights == "optima" and num_resampled is not None:
        raise SettingError(
            'weights="optima" returns every kept optimum. Leave `num_resampled` out, '
            "and set their number with `keep_fraction`."
        )
    prior = as_prior(prior)
    if boxes_stand_in is None:
        boxes_stand_in = dimension(prior) > _FEW_PARAMETERS
    if keep_fraction is None and keep_below is None:
        keep_fraction = 0.8
    rule = Tolerance(
        tolerance, keep_fraction, keep_below, inside_prior=keep_inside_prior
    )
    search = LineSearch(step_size, max_line_steps, refinements)
    if half_width is not None:
        builder = FixedBox(half_width, tolerance=rule)
    elif weights == "optima":  # The boxes go unused, and this kind costs nothing.
        builder = FixedBox(tolerance=rule)
    else:
        builder = Hyperbox(search, tolerance=rule)
    mixture = RegionMixture(num_draws, num_resampled)
    adam = _adam(float(learning_rate), int(restart_every or 0))
    parts = {
        "distance": SquaredEuclidean(),
        "mask": GradientMask(mask_threshold, mask_samples, mask_samples),
        "optimizer": OptaxOptimizer(adam, num_steps, max_restarts=0),
        "region_builder": builder,
        "proposal": KeptOptima() if weights == "optima" else mixture,
        "weighter": _weighter(weights, count_scale, boxes_stand_in),
        "unconstrained": False,
    }
    return cls(simulator, prior, num_seeds=num_seeds, **(parts | options))
