"""Rank histograms and coverage curves."""

import numpy as np

from .._backend.promotion import standard_promotion
from .._errors import DataError
from .._types import checks_arguments
from ..validation import Calibration, JointCalibration
from ..validation._ranks import bin_edges
from . import _figure
from ._figure import Figure, Parameters

_PANELS = 12  # Three rows of histograms.
_CURVES = 8  # Curves that can be told apart by colour.
_BAND = 0.99  # Wide enough that a right posterior seldom leaves it in any of ten bins.
_LEVELS = 101  # One for each per cent.
_BAND_STYLE = {"color": _figure.MUTED, "alpha": 0.35, "linewidth": 0}
_BAND_LABEL = f"{_BAND:.0%} band if calibrated"


def _names(result: object) -> tuple[str, ...]:
    if not isinstance(result, Calibration | JointCalibration):
        raise DataError(
            f"`result` is a {type(result).__name__}. Pass what calibrate, sbc or tarp "
            "of r2omc.validation returned."
        )
    if not len(result.ranks):
        raise DataError(
            "Every repetition failed, so there are no ranks. See `result.summary()`."
        )
    return result.names if isinstance(result, Calibration) else ("TARP",)


def _band(count: int, probability: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    from scipy.stats import binom

    return binom.interval(_BAND, count, probability)


def _tally(result: Calibration | JointCalibration) -> str:
    failed = f", and {result.num_failed:,} that failed" if result.num_failed else ""
    return f"{len(result.ranks):,} repetitions{failed}"


@checks_arguments
@standard_promotion
def ranks(result: Calibration, *, parameters: Parameters = None) -> Figure:
    """A histogram of each parameter's ranks, in the bins of its χ² test.

    It is flat for a right posterior. After `calibrate` or `sbc`, a hump means that the
    posterior is too wide, a bowl that it is too narrow, and a slope that it is shifted.

    Args:
        result: What `calibrate`, `sbc` or `tarp` returned.
        parameters: Names or indices. By default the first twelve.

    Returns:
        The figure.
    """
    names = _names(result)
    chosen, note = _figure.choose(names, parameters, _PANELS)
    table = result.ranks.reshape(len(result.ranks), -1)
    p_values = result.p_values if isinstance(result, Calibration) else [result.p_value]
    edges = bin_edges(len(table), result.num_draws)
    share = np.diff(edges) / (result.num_draws + 1)
    # Relative to the expected counts, so that bins of unequal width still look flat.
    expected = len(table) * share
    low, high = (end / expected for end in _band(len(table), share))

    figure, panels = _figure.panels(len(chosen))
    for axes, index in zip(panels, chosen, strict=True):
        heights = np.histogram(table[:, index], edges)[0] / expected
        axes.stairs(
            high, edges, baseline=low, fill=True, label=_BAND_LABEL, **_BAND_STYLE
        )
        axes.stairs(heights, edges, color=_figure.MAIN, linewidth=2, label="ranks")
        axes.set_title(f"{names[index]}, p = {p_values[index]:.2g}", fontsize="medium")
        axes.set(xlabel="rank of the truth", ylabel="count / expected")
    _figure.add_legend(figure)
    _figure.add_notes(figure, _tally(result), note)
    return figure


@checks_arguments
@standard_promotion
def coverage(
    result: Calibration | JointCalibration, *, parameters: Parameters = None
) -> Figure:
    """How often credible regions held the truth, against their probability.

    A right posterior follows the diagonal. After `calibrate` or `sbc`, a curve below it
    is overconfident and one above it is too wide. The band holds at each level alone.

    Args:
        result: What `calibrate`, `sbc` or `tarp` returned.
        parameters: Names or indices. By default the first eight.

    Returns:
        The figure.
    """
    names = _names(result)
    chosen, note = _figure.choose(names, parameters, _CURVES)
    levels, count = np.linspace(0, 1, _LEVELS), len(result.ranks)
    curves = result.coverage(levels).reshape(_LEVELS, -1)
    low, high = (end / count for end in _band(count, levels))

    figure, ((axes,),) = _figure.subplots(size=(_figure.WIDE[0], _figure.WIDE[0]))
    for index in chosen:
        axes.plot(levels, curves[:, index], label=names[index])
    axes.fill_between(levels, low, high, label=_BAND_LABEL, **_BAND_STYLE)
    axes.axline((0, 0), (1, 1), color=_figure.TRUTH, ls="--", lw=0.8)
    axes.set(xlim=(0, 1), ylim=(0, 1), xlabel="credible level", ylabel="coverage")
    _figure.add_legend(figure)
    _figure.add_notes(figure, _tally(result), note)
    return figure
