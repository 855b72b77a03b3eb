"""The pair plot."""

import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray, PyTree

from .._backend.promotion import standard_promotion
from .._errors import SettingError
from .._posterior.posterior import Posterior
from .._types import checks_arguments
from ..validation._table import (
    Table,
    read_table,
    require_concrete,
    require_finite,
    shared_names,
)
from . import _figure
from ._figure import Axes, Figure, Parameters

_DRAWS = 2000  # More points only blot each other out.
_BY_DEFAULT = 6  # Parameters: this many still fit a screen.
_MOST = 16  # Parameters: beyond this, drawing takes minutes and shows nothing.
_PANEL, _LEAST_SIDE = 1.8, 4.5  # Inches.
_TICKS = 4  # As many labels as fit a panel.


def _read(source: object, name: str, key: object) -> Table:
    if isinstance(source, Posterior):
        source._require_concrete("pairs")
        source = source.sample(_figure.words_or_default(key), _DRAWS)
    table = read_table(source, name, ("draws",))
    require_finite(table.values, name)
    return table


def _marginal(axes: Axes, samples: list[np.ndarray], span: tuple[float, float]) -> None:
    edges = np.linspace(*span, _figure.BINS + 1)
    styles = (
        {"label": "posterior", "color": _figure.MAIN, "fill": True, "alpha": 0.6},
        {"label": "reference", "color": _figure.SECOND, "linewidth": 1.5},
    )
    for sample, style in zip(samples, styles, strict=False):
        axes.stairs(np.histogram(sample, edges)[0] / len(sample), edges, **style)
    axes.set_yticks([])


def _joint(axes: Axes, samples: list[np.ndarray]) -> None:
    """Mixed in random order, so that neither sample hides the other."""
    count = min(_DRAWS, *map(len, samples))
    rng = np.random.default_rng(0)
    points = np.vstack([rng.choice(one, count, replace=False) for one in samples])
    order = rng.permutation(len(points))
    colours = np.array([_figure.MAIN, _figure.SECOND])[order // count]
    axes.scatter(*points[order].T, s=4, c=colours, alpha=0.4, lw=0, rasterized=True)


@checks_arguments
@standard_promotion
def pairs(
    posterior: Posterior | PyTree[ArrayLike],
    *,
    truth: PyTree[ArrayLike] | None = None,
    reference: Posterior | PyTree[ArrayLike] | None = None,
    parameters: Parameters = None,
    key: PRNGKeyArray | None = None,
) -> Figure:
    """A histogram of each parameter, and a scatter plot of each pair.

    Args:
        posterior: A `Posterior`, or draws: an array or a PyTree of arrays with a
            leading axis of draws.
        truth: Parameters to mark, shaped like one draw.
        reference: Another `Posterior`, or draws, to compare with.
        parameters: Up to 16 names or indices. The name of an array stands for all its
            elements. By default the first six.
        key: A JAX random key for drawing from a `Posterior`. By default a fixed one.

    Returns:
        The figure.
    """
    require_concrete("pairs")
    tables = {"posterior": _read(posterior, "posterior", key)}
    if reference is not None:
        tables["reference"] = _read(reference, "reference", key)
    samples = [table.values for table in tables.values()]
    if truth is not None:
        tables["truth"] = read_table(truth, "truth", ())
    names = shared_names(**tables)
    chosen, note = _figure.choose(names, parameters, _BY_DEFAULT)
    if len(chosen) > _MOST:
        raise SettingError(
            f"A pair plot holds at most {_MOST} parameters, but `parameters` names "
            f"{len(chosen)}. Choose fewer."
        )

    marks = np.full(len(names), np.nan) if truth is None else tables["truth"].values
    spans = {i: _figure.limits([x[:, i] for x in samples], marks[i]) for i in chosen}
    side = max(_PANEL * len(chosen), _LEAST_SIDE)
    figure, grid = _figure.subplots(len(chosen), len(chosen), (side, side))
    for (row, column), axes in np.ndenumerate(grid):
        x, y = chosen[column], chosen[row]
        if column > row:
            axes.remove()
            continue
        axes.locator_params(nbins=_TICKS)
        axes.ticklabel_format(useOffset=False)
        axes.tick_params(axis="x", labelrotation=45)
        if column == row:
            _marginal(axes, [sample[:, x] for sample in samples], spans[x])
            if truth is not None:
                axes.axvline(marks[x], color=_figure.TRUTH, ls="--", label="truth")
        else:
            _joint(axes, [sample[:, [x, y]] for sample in samples])
            if truth is not None:
                axes.plot(marks[x], marks[y], "P", color=_figure.TRUTH, mec="w", ms=9)
            axes.set(ylim=spans[y], ylabel=names[y])
        axes.set(xlim=spans[x], xlabel=names[x])
        axes.label_outer()
    _figure.add_legend(figure)
    _figure.add_notes(figure, note)
    return figure
