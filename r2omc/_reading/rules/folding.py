"""Maps with several roots: the density is the sum over them of p(x) |dx / dy|."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._numerics.selecting import where
from ..._program.graph import Node
from ..events import Case, Event, Switch, choose, either
from ..routes import Kind, Query, Route, real
from ..sweep import Part, Sweep
from ..walk import Rule, Walk, irreversible
from . import invertible, roots

_TURNS = 8  # Each way. They hold a normal whose spread is up to two periods.


def _root(event: Event, power: Array | float) -> Event:
    """The event for x ≥ 0, given that for x to a power."""
    event = event.within(0, jnp.inf)
    if isinstance(power, float) and power == 1:
        return event
    return event.through(
        lambda y: y ** (1 / power),
        lambda y, x: (1 / power - 1) * jnp.log(y) - jnp.log(jnp.abs(power)),
        power > 0,
    )


def _mirrored(event: Event, where_: Switch = True) -> Event:
    low, high = (
        choose(where_, -event.high, event.low),
        choose(where_, -event.low, event.high),
    )
    return event.but(low=low, high=low if event.point is True else high)


def _power(walk: Walk, node: Node, query: Query) -> Route:
    """y = xᵃ or |x|. A negative x counts only if a is a whole number."""
    parts, random = walk.operands(node, query)
    if len(random) > 1:
        return roots.solve(walk, node, query)
    if random == [1]:
        return invertible.binary(walk, node, query)
    base, *reads = parts
    fixed = {"abs": 1.0, "square": 2.0}.get(node.kind, node.params.get("y"))
    if reads and (value := reads[0].var.value) is not None and np.ptp(value) == 0:
        fixed, reads = value.flat[0], []
    if fixed == 0:
        raise irreversible(node)
    if fixed is not None and fixed % 1:
        route = walk(query.to(base))
        kind = invertible.mapped(route.kind)
        return route.after(lambda e: _root(e, float(fixed)), kind=kind, bounded=True)
    route = walk(query.to(base, *reads, known=False))
    if route.kind is not Kind.CONTINUOUS:
        raise irreversible(node)

    def cases(values: Sweep, event: Event) -> list[Case]:
        power = real(values, reads[0]) if fixed is None else float(fixed)
        odd = node.kind != "abs" and power % 2 == 1
        negative = _mirrored(_root(_mirrored(event, odd), power)).given(power % 1 == 0)
        return route.cases(values, _root(event, power)) + route.cases(values, negative)

    return route.but(cases=cases, reads=(*route.reads, *reads), bounded=True)


def wrapped(walk: Walk, query: Query, *period: Part) -> Route | None:
    """x = y + k × period for some whole k. With no period given, y lies in [-π, π]."""
    route, angle = walk(query), query.part
    if route.kind is not Kind.CONTINUOUS:
        return None

    def cases(values: Sweep, event: Event) -> list[Case]:
        length = real(values, *period) if period else jnp.array(2 * np.pi)
        start = jnp.minimum(length, 0) if period else -np.pi
        event = event.within(start, start + jnp.abs(length))
        turns = np.arange(-_TURNS, _TURNS + 1).reshape(-1, *[1] * event.low.ndim)
        shift = length * (turns + _nearest_turn(values, angle, length))
        low = event.low + shift
        high = low if event.point is True else event.high + shift
        return [
            dataclasses.replace(case, last=either(case.last, np.abs(turns) == _TURNS))
            for case in route.cases(values, event.but(low=low, high=high))
        ]

    return route.but(cases=cases, reads=(*route.reads, *period), stacked=True)


def _wrapped(walk: Walk, node: Node, query: Query, angle: Part, *period: Part) -> Route:
    route = wrapped(walk, query.to(angle, *period, known=False), *period)
    if route is None:
        raise irreversible(node)
    return route


def _remainder(walk: Walk, node: Node, query: Query) -> Route:
    parts, random = walk.operands(node, query)
    if random != [0]:
        raise irreversible(node)
    return _wrapped(walk, node, query, *parts)


def _direction(walk: Walk, node: Node, query: Query) -> Route:
    """`arctan2(sin(x), cos(x))` wraps x."""
    sine, cosine = (walk.links.maker.get(var) for var in node.inputs)
    if not (sine and cosine) or (sine.kind, cosine.kind) != ("sin", "cos"):
        raise irreversible(node)
    if sine.inputs != cosine.inputs:
        raise irreversible(node)
    return _wrapped(walk, node, query, Part(sine.inputs[0], query.part.index))


def _nearest_turn(values: Sweep, angle: Part, length: Array) -> Array:
    """Where the angle lies for an ordinary value of its draw."""
    turn = jnp.floor(jax.lax.stop_gradient(real(values, angle) / length))
    return where(jnp.isfinite(turn), turn, 0)


RULES: dict[str, Rule] = {
    **dict.fromkeys(("abs", "square", "integer_pow", "pow"), _power),
    "remainder": _remainder,
    "atan2": _direction,
}
