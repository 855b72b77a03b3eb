"""Bind a model to data: check both against the trial runs, and fix the scales."""

import math

import jax
import jax.numpy as jnp
from jax.core import Tracer
from jaxtyping import Array, PyTree

from .._backend.compiling import compiled
from .._backend.modules import with_fields
from .._distance import AbstractDistance, AbstractLeastSquaresDistance, ScaledEuclidean
from .._errors import ModelError
from .._numerics.selecting import where
from .._numerics.statistics import finite_or, typical
from .._status import Doubt, Failure, code_if, first_failure
from .._types import Flag, Observations, OutputMask, Outputs, Scalar
from .objective import compare
from .pilot import Pilot, over_runs
from .problem import Problem

_CONSTANT_TOLERANCE = 1e-4  # Relative; allows for data that were rounded when saved.
_LARGE = 1e4  # Below this, single precision resolves any ordinary noise.
_RESOLVED = 16  # Noise spanning fewer floating-point steps than this is distorted.
# Of outputs, as units may make them.
_MAGNITUDES = -1e4, -1e2, -1.0, 1e-3, 1.0, 1e2, 1e4


def _scalar(
    distance: AbstractDistance, simulated: Outputs, observed: Outputs
) -> Scalar:
    value = distance(simulated, observed)
    if jnp.shape(value) != ():
        raise ModelError(
            f"A distance must return a scalar, but {type(distance).__name__} returns "
            f"shape {jnp.shape(value)}. Sum over the outputs."
        )
    return value


def _slopes(distance: AbstractDistance, first: Array, second: Array) -> Array:
    return jax.vmap(jax.grad(lambda a, b: _scalar(distance, a, b)))(first, second)


def surely_reads_all(distance: AbstractDistance, size: int) -> bool:
    """Whether a distance has a slope in every output, at any magnitude.

    It needs no trial runs, so a trace can know it, unless the distance has traced arrays.
    """
    if isinstance(distance, AbstractLeastSquaresDistance):
        return True
    with jax.ensure_compile_time_eval():
        observed = jnp.outer(jnp.array(_MAGNITUDES), jnp.linspace(1, 2, size))
        gaps = jnp.linspace(0.25, 0.5, size)
        sure = (_slopes(distance, observed + gaps, observed) != 0).all()
    return not isinstance(sure, Tracer) and bool(sure)


def _read_by(distance: AbstractDistance, simulations: Array) -> OutputMask:
    """The outputs that a distance pays any attention to."""
    first, second = finite_or(simulations[1:, 0], 0), finite_or(simulations[:-1, 0], 0)
    first = where(first == second, second + 1, first)  # A rare event may never differ.
    slopes = _slopes(distance, first, second)
    # A maximum reads one output at a time, so also try each on its own.
    alone = jax.lax.map(
        lambda index: distance(second[0].at[index].set(first[0, index]), second[0]),
        jnp.arange(first.shape[1]),
        batch_size=256,
    )
    return (slopes != 0).any(axis=0) | (alone > distance(second[0], second[0]))


def _unseen(
    pilot: Pilot, mask: OutputMask, least: Outputs, most: Outputs
) -> OutputMask:
    """Outputs whose code depends on θ, though the trial runs overflowed or gave one value.

    A large constant is left out, since it has rounded its noise away.
    """
    if pilot.derived is None:
        return jnp.zeros(len(least), bool)
    stuck = (least > most) | ((least == most) & (jnp.abs(least) < _LARGE))
    stuck |= ~mask & over_runs(jnp.any, ~jnp.isfinite(pilot.runs))
    return stuck & pilot.derived


@compiled()
def _examine(
    pilot: Pilot,
    distance: AbstractDistance,
    mask: OutputMask,
    observed: Observations,
    prior_checks: tuple[Flag, Flag],
    allow_missing: bool,
    chosen: bool,
) -> dict[str, PyTree]:
    """The fields of a `Problem` that come from the trial runs and the data."""
    simulations, (valid_prior, consistent_prior) = pilot.simulations, prior_checks
    present = ~jnp.isnan(observed) if allow_missing else jnp.ones(observed.shape, bool)
    bad_data = (present & ~jnp.isfinite(observed)).any()
    observed = finite_or(observed, 0)

    least, most = pilot.limits()
    constant = least == most if pilot.constant is None else pilot.constant
    off = jnp.abs(observed - least) > _CONSTANT_TOLERANCE * jnp.abs(least)
    unseen = _unseen(pilot, mask, least, most) & (mask | (not chosen))
    constant &= ~unseen
    informative = (mask | unseen) & ~constant
    available = present & (informative | constant) if chosen else present
    if not isinstance(distance, AbstractLeastSquaresDistance):
        read, chosen = _read_by(distance, simulations), True
        informative, available = informative & read, available & (read | constant)
    excused = (unseen & informative).any()
    mask = informative & present.any(axis=0)

    if isinstance(distance, AbstractLeastSquaresDistance):
        distance = metric = distance.fit(simulations, mask)
    else:
        metric = ScaledEuclidean().fit(simulations, mask)
    noise_distance, noise_squares = jax.vmap(
        lambda a, b: compare(distance, metric, a, b, mask)
    )(simulations[:, 0], simulations[:, 1])
    scales = pilot.noise_scales()
    noise_scale = typical(scales)
    # The noise may grow with the output, so it must be small at the data and elsewhere.
    blur = _RESOLVED * jnp.finfo(scales.dtype).eps
    rounded = typical(scales / simulations[:, 0], otherwise=1.0) < blur
    rounded &= noise_scale < blur * jnp.abs(observed).max(axis=0)

    failure = first_failure(
        (bad_data, Failure.NON_FINITE_DATA),
        (~valid_prior, Failure.INVALID_PRIOR),
        (~consistent_prior, Failure.INCONSISTENT_PRIOR),
        (
            ~excused & ((least > most).all() | (informative & (least > most)).any()),
            Failure.ALWAYS_FAILS,
        ),
        (
            ~excused & ~(informative & pilot.responds()).any(),
            Failure.IGNORES_PARAMETERS,
        ),
        (~excused & ~(informative & (noise_scale > 0)).any(), Failure.IGNORES_KEY),
        (~mask.any(), Failure.ALL_MISSING),
        ((constant & present & off).any(), Failure.IMPOSSIBLE_DATA),
    )
    return dict(  # noqa: C408
        distance=distance,
        metric=metric,
        observed=observed,
        present=present if allow_missing and len(observed) > 1 else None,
        available=available if allow_missing or chosen else None,
        mask=mask,
        least_noise=finite_or(scales.min(axis=0, where=scales > 0, initial=jnp.inf), 0),
        noise_distance=typical(noise_distance, otherwise=1.0),
        noise_squares=typical(noise_squares, otherwise=1.0),
        failure=failure,
        doubts=code_if((mask & rounded).any(), Doubt.PRECISION),
    )


def bind(
    pilot: Pilot,
    distance: AbstractDistance,
    mask: OutputMask,
    observed: Observations,
    *,
    allow_missing: bool,
    chosen: bool,
    derives: bool,
) -> Problem:
    """`chosen` says that the mask is the user's choice, and not a finding."""
    model, runs = pilot.model, math.prod(pilot.runs.shape[:-1])
    checks = model.valid_prior, model.consistent_prior
    # Without the model, so that all models of this shape share the compiled step.
    trials = with_fields(pilot, model=None)
    fields = _examine(trials, distance, mask, observed, checks, allow_missing, chosen)
    return Problem(
        model, **fields, width=model.num_outputs, trial_runs=runs, derives=derives
    )
