"""Rounding. A whole number has the probability of the interval that rounds to it."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._numerics.selecting import where
from ..._program.graph import Node
from ..dependence import is_real
from ..events import Case, Event, choose, is_whole
from ..routes import Kind, Query, Route, combined, real
from ..sweep import Part, Sweep, sources
from ..walk import Rule, Walk, irreversible
from .censoring import sides

# The values that give k run from k + the first number to k + the second.
_CELLS = {"round": (-0.5, 0.5), "floor": (0, 1), "ceil": (-1, 0)}


def _whole_ends(event: Event) -> tuple[Array, Array, Array]:
    """The least and the greatest whole number in an event, and whether there is one."""
    low = choose(event.point, jnp.round(event.low), jnp.ceil(event.low))
    high = choose(event.point, low, jnp.floor(event.high))
    return low, high, choose(event.point, is_whole(event.low), low <= high)


def _rounded(walk: Walk, node: Node, query: Query) -> Route:
    route = walk(query.to(query.operand(node, 0), point=False))
    if route.kind is Kind.DISCRETE or (
        route.kind is Kind.WHOLE and node.kind == "sign"
    ):
        raise irreversible(node)
    if route.kind is Kind.WHOLE:
        return walk(query.to(query.operand(node, 0)))

    def undo(event: Event) -> Event:
        low, high, some = _whole_ends(event)

        def start(k: Array, strict: bool) -> Array:
            return sides(route.kind, k, not strict)[1]

        def end(k: Array, strict: bool) -> Array:
            return sides(route.kind, k, strict)[0]

        if node.kind == "sign":
            zero, some = jnp.zeros(()), some & (low <= 1) & (high >= -1)
            low = where(low < 0, -jnp.inf, where(low > 0, start(zero, True), 0))
            high = where(high > 0, jnp.inf, where(high < 0, end(zero, True), 0))
        elif node.kind in _CELLS:
            below, above = _CELLS[node.kind]
            low = start(low + below, node.kind == "ceil")
            high = end(high + above, node.kind != "ceil")
        else:  # A conversion to integers rounds towards zero.
            low = where(low > 0, low, start(low - 1, True))
            high = where(high < 0, high, end(high + 1, True))
        return event.between(low, high).given(some)

    return route.after(undo, kind=Kind.WHOLE, bounded=False)


def _converted(walk: Walk, node: Node, query: Query) -> Route:
    (source,), (result,) = node.inputs, node.outputs
    wide = np.dtype(result.dtype).itemsize >= min(np.dtype(source.dtype).itemsize, 4)
    if (
        result.dtype == bool
    ):  # Only a boolean that was converted before comes back whole.
        wide = _origin(walk, query.operand(node, 0)).var.dtype == bool
    if not wide or np.dtype(result.dtype).kind not in "bfiu":
        raise irreversible(node)
    if is_real(source) and np.dtype(result.dtype).kind in "iu":
        return _rounded(walk, node, query)
    return walk(query.to(query.operand(node, 0)))


def _origin(walk: Walk, part: Part) -> Part:
    """The same values before they were rearranged or converted."""
    while (node := walk.links.maker.get(part.var)) is not None:
        if (moved := sources(node)) is not None:
            which, index = (x[part.index] for x in moved[node.outputs.index(part.var)])
            if (which != which[0]).any() or which[0] < 0:
                break
            part = Part(node.inputs[which[0]], index)
        elif node.kind == "convert_element_type" and not is_real(node.inputs[0]):
            part = Part(node.inputs[0], part.index)
        else:
            break
    return part


def _category(walk: Walk, node: Node, query: Query) -> Route:
    """The number of cut points that a value exceeds, as in an ordinal model."""
    (var,), axes = node.inputs, tuple(node.params["axes"])
    grid = np.arange(var.size).reshape(var.shape)
    grid = np.moveaxis(grid, axes, range(-len(axes), 0)).reshape(
        query.part.var.size, -1
    )
    rows = grid[query.part.index]
    flags = _origin(walk, Part(var, rows.ravel()))
    test = walk.links.maker.get(flags.var)
    if test is None or test.kind not in ("lt", "le", "gt", "ge"):
        raise irreversible(node)
    parts, random = walk.operands(test, Query(flags))
    value = _origin(walk, parts[random[0]])
    index = value.index.reshape(rows.shape)
    if len(random) > 1 or (index != index[:, :1]).any():
        raise irreversible(node)
    level = parts[1 - random[0]]
    cuts = [Part(level.var, x) for x in level.index.reshape(rows.shape).T]
    route = walk(query.to(Part(value.var, index[:, 0]), *cuts, point=False))
    if route.kind is not Kind.CONTINUOUS:
        raise irreversible(node)
    exceeds = (test.kind in ("gt", "ge")) == (random[0] == 0)

    def cases(values: Sweep, event: Event) -> list[Case]:
        low, high, some = _whole_ends(event)
        if not exceeds:
            low, high = len(cuts) - high, len(cuts) - low
        levels = [real(values, cut) for cut in cuts]
        start, end = jnp.full_like(low, -jnp.inf), jnp.full_like(low, jnp.inf)
        for i, cut in enumerate(levels):  # Ranks, since a few cuts sort slowly.
            rank = sum(
                (x <= cut if j < i else x < cut) * 1 for j, x in enumerate(levels)
            )
            start, end = (
                where(rank == low - 1, cut, start),
                where(rank == high, cut, end),
            )
        some &= (high >= 0) & (low <= len(cuts))
        return route.cases(values, event.between(start, end).given(some))

    return combined(cases, Kind.WHOLE, [route], *cuts).but(bounded=False)


RULES: dict[str, Rule] = {
    **dict.fromkeys((*_CELLS, "sign"), _rounded),
    "convert_element_type": _converted,
    "reduce_sum": _category,
}
