"""Limits and thresholds. A value at a limit has the probability of the whole tail."""

import jax.numpy as jnp
from jaxtyping import Array

from ..._numerics.selecting import where
from ..._program.graph import Node, Var
from ..dependence import CHOSEN, LATENT, SPENT
from ..events import Case, Event, Site, both, jointly, slack
from ..routes import Kind, Query, Route, combined, real
from ..sweep import Part, Sweep
from ..walk import Rule, Walk, irreversible

_MIRROR = {"lt": "gt", "le": "ge", "gt": "lt", "ge": "le", "eq": "eq", "ne": "ne"}


def _clipped(event: Event, least: Array | None, most: Array | None) -> Event:
    at_least = False if least is None else event.holds(least)
    at_most = False if most is None else event.holds(most)
    at_limit = jnp.asarray(at_least | at_most)
    above = True if least is None else event.high >= least
    below = True if most is None else event.low <= most
    return event.but(
        low=where(at_least, -jnp.inf, event.low),
        high=where(at_most, jnp.inf, event.high),
        point=event.point is not False and both(event.point, ~at_limit),
    ).given(at_limit | both(above, below))


def _limited(
    walk: Walk,
    node: Node,
    query: Query,
    part: Part,
    least: Part | None,
    most: Part | None,
) -> Route:
    limits = [limit for limit in (least, most) if limit is not None]
    route = walk(query.to(part, *limits, point=False))
    if route.kind is Kind.DISCRETE:
        raise irreversible(node)
    if route.kind is not Kind.WHOLE or walk.flags(*limits) & LATENT:
        walk.require_fixed(node, *limits)
        if walk.flags(*limits) & CHOSEN:
            raise irreversible(node)

    def undo(event: Event, *values: Array) -> Event:
        return _clipped(event, least and values[0], most and values[-1])

    whole = route.kind is Kind.WHOLE
    return route.after(undo, *limits, kind=Kind.WHOLE if whole else Kind.MIXED)


def _order(a: Part, b: Part) -> tuple[Site, bool]:
    """The site for the order of two values, and whether its 1 means a < b."""
    pair: tuple[Var, ...] = tuple(sorted((a.var, b.var), key=id))
    forward = pair[0] is a.var
    return Site.of(None, (a if forward else b).index, pair), forward


def race(walk: Walk, node: Node, query: Query, a: Part, b: Part, least: bool) -> Route:
    """The least, or the greatest, of two independent values: p_a S_b + p_b S_a."""
    first, second = (walk(query.to(part, point=False)) for part in (a, b))
    plain = all(x.kind is Kind.CONTINUOUS and not x.stacked for x in (first, second))
    if not plain or set(first.sites) & set(second.sites):
        raise irreversible(node)
    site, forward = _order(a, b)

    def cases(values: Sweep, event: Event) -> list[Case]:
        far = jnp.full_like(event.low, jnp.inf)
        beyond = Event(event.high, far) if least else Event(-far, event.low)
        ordered = [
            [Case({site: Event.at(jnp.asarray(float(wins == (least == forward))))})]
            for wins in (True, False)
        ]
        found = jointly(first.cases(values, event), second.cases(values, beyond))
        other = jointly(first.cases(values, beyond), second.cases(values, event))
        found = jointly(found, ordered[0]) + jointly(other, ordered[1])
        if event.point is True:
            return found
        # Both may lie in the interval, and the probability of an order is then unknown.
        inside = event.but(point=False).given(~jnp.asarray(event.point))
        tied = jointly(first.cases(values, inside), second.cases(values, inside))
        return found + tied

    route = combined(cases, Kind.CONTINUOUS, [first, second])
    return route.but(sites=(*route.sites, site)) if query.point else route


def _extremum(walk: Walk, node: Node, query: Query) -> Route:
    parts, random = walk.operands(node, query)
    if len(random) > 1:
        return race(walk, node, query, *parts, least=node.kind == "min")
    part, limit = parts[random[0]], parts[1 - random[0]]
    limits = (limit, None) if node.kind == "max" else (None, limit)
    return _limited(walk, node, query, part, *limits)


def _clamp(walk: Walk, node: Node, query: Query) -> Route:
    (least, part, most), random = walk.operands(node, query)
    if random != [1]:
        raise irreversible(node)
    return _limited(walk, node, query, part, least, most)


def truth(event: Event) -> tuple[Array, Array]:
    """Whether an event on a boolean allows false, and whether it allows true."""
    return event.holds(jnp.zeros(())), event.holds(jnp.ones(()))


def sides(kind: Kind, level: Array, strict: bool) -> tuple[Array, Array]:
    """The greatest value that is below `level`, and the least that is not.

    Unless `strict`, the level itself counts as below.
    """
    if kind is Kind.WHOLE:
        below = jnp.ceil(level) - 1 if strict else jnp.floor(level)
        return below, below + 1
    gap = slack(level) if kind is Kind.MIXED else 0
    return (level - gap, level) if strict else (level, level + gap)


def _which_came_first(walk: Walk, node: Node, parts: list[Part]) -> Route:
    """The flag that goes with a race."""
    site, forward = _order(*parts)
    same = forward == (node.kind in ("lt", "le"))

    def cases(_: Sweep, event: Event) -> list[Case]:
        no, yes = truth(event) if same else truth(event)[::-1]
        order = Event(where(no, 0.0, 1.0), where(yes, 1.0, 0.0))
        return [Case({site: order.given(both(event.possible, no | yes))})]

    return Route(cases, Kind.WHOLE, (site,))


def _comparison(walk: Walk, node: Node, query: Query) -> Route:
    parts, random = walk.operands(node, query)
    if len(random) > 1:
        if node.kind not in ("eq", "ne") and all(walk.flags(x) & SPENT for x in parts):
            return _which_came_first(walk, node, parts)
        raise walk.blocked(node, parts, random)
    part, level = parts[random[0]], parts[1 - random[0]]
    kind = _MIRROR[node.kind] if random[0] else node.kind
    route = walk(query.to(part, level, point=False))
    if route.kind is Kind.DISCRETE or (
        kind in ("eq", "ne") and route.kind != Kind.WHOLE
    ):
        raise irreversible(node)

    def threshold(event: Event, level: Array) -> Event:
        above, below = truth(event) if kind in ("lt", "le") else truth(event)[::-1]
        top, bottom = sides(route.kind, level, strict=kind in ("lt", "ge"))
        low, high = where(below, -jnp.inf, bottom), where(above, jnp.inf, top)
        return event.between(low, high).given(above | below)

    def equality(values: Sweep, event: Event) -> list[Case]:
        other, same = truth(event) if kind == "eq" else truth(event)[::-1]
        value = real(values, level)
        far = jnp.full_like(value, jnp.inf)
        pieces = (
            event.between(-far, jnp.ceil(value) - 1).given(other),
            event.between(value, value).given(same),
            event.between(jnp.floor(value) + 1, far).given(other),
        )
        return [case for piece in pieces for case in route.cases(values, piece)]

    if kind in ("eq", "ne"):
        return combined(equality, Kind.WHOLE, [route], level)
    return route.after(threshold, level, kind=Kind.WHOLE, bounded=False)


RULES: dict[str, Rule] = {
    "max": _extremum,
    "min": _extremum,
    "clamp": _clamp,
    **dict.fromkeys(_MIRROR, _comparison),
}
