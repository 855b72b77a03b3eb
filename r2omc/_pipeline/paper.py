"""The paper's own parts and settings, as `R2OMC.paper`."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

from .._distance import SquaredEuclidean
from .._errors import check_range
from .._mask import GradientMask
from .._optimizer.wrappers import OptaxOptimizer
from .._prior.convert import as_prior
from .._problem.signature import dimension
from .._proposal.mixture import RegionMixture
from .._region.builders import Hyperbox, LineSearch
from .._region.tolerance import Tolerance
from .._weighter.regions import AcceptanceCount, RegionCount

Pipeline = TypeVar("Pipeline")

_FEW_PARAMETERS = 5  # Beyond this, a ball fills under a tenth of its box.


@functools.cache
def _adam(learning_rate: float) -> Any:
    """Cached, because each new Optax optimiser is a new function to compile for."""
    import optax

    return optax.adam(learning_rate)


def paper(
    cls: Callable[..., Pipeline],
    simulator: Any,
    prior: Any,
    *,
    num_seeds: Any = 1000,
    num_draws: Any = 8192,
    mask_threshold: Any = None,
    mask_samples: Any = 50,
    learning_rate: Any = 0.1,
    num_steps: Any = 200,
    keep_fraction: Any = None,
    keep_below: Any = None,
    tolerance: Any = None,
    step_size: Any = 0.1,
    max_line_steps: Any = 100,
    refinements: Any = None,
    boxes_stand_in: bool | None = None,
    **options: Any,
) -> Pipeline:
    """The paper's Algorithms 1 and 2.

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
        **options: Any other argument of `R2OMC`, to replace a part.
    """
    check_range("learning_rate", learning_rate)
    prior = as_prior(prior)
    if boxes_stand_in is None:
        boxes_stand_in = dimension(prior) > _FEW_PARAMETERS
    if keep_fraction is None and keep_below is None:
        keep_fraction = 0.8
    rule = Tolerance(tolerance, keep_fraction, keep_below)
    parts = {
        "distance": SquaredEuclidean(),
        "mask": GradientMask(mask_threshold, mask_samples, mask_samples),
        "optimizer": OptaxOptimizer(
            _adam(float(learning_rate)), num_steps, max_restarts=0
        ),
        "region_builder": Hyperbox(
            LineSearch(step_size, max_line_steps, refinements), tolerance=rule
        ),
        "proposal": RegionMixture(num_draws),
        "weighter": RegionCount() if boxes_stand_in else AcceptanceCount(),
        "unconstrained": False,
    }
    return cls(simulator, prior, num_seeds=num_seeds, **(parts | options))
