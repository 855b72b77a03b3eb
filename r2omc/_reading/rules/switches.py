"""A choice between values: p(y) = Σ_k P(switch = k, branch k = y)."""

import jax.numpy as jnp
import numpy as np

from ..._program.graph import Node
from ..dependence import CHOSEN, LATENT, THETA, is_real
from ..events import Case, Event, Switch, both, either, jointly
from ..routes import Blocked, Kind, Query, Route, Split, Stop, combined, real
from ..sweep import Part, Sweep
from ..walk import Rule, Walk, irreversible
from .censoring import race


def _fails(part: Part) -> bool:
    """Whether a branch is a literal NaN or inf, which marks a failed run."""
    value = part.var.value
    return value is not None and not np.isfinite(value.reshape(-1)[part.index]).any()


def _as_race(walk: Walk, node: Node, query: Query, parts: list[Part]) -> Route | None:
    """`where(a < b, a, b)` is a minimum."""
    test = walk.links.maker.get(parts[0].var)
    if test is None or test.kind not in ("lt", "le", "gt", "ge") or len(parts) != 3:
        return None
    if set(test.inputs) != {parts[1].var, parts[2].var}:
        return None
    least = (test.kind in ("lt", "le")) == (test.inputs[0] is parts[2].var)
    return race(walk, node, query, parts[1], parts[2], least)


def _kind(walk: Walk, node: Node, routes: list[Route], constants: list[Part]) -> Kind:
    kinds = {route.kind for route in routes}
    if kinds <= {Kind.WHOLE, Kind.DISCRETE}:
        if walk.flags(*constants) & (LATENT | THETA * is_real(node.outputs[0])):
            walk.require_fixed(node, *constants)
        literals = [x.var.value for x in constants]
        whole = all(x is not None and (x == np.round(x)).all() for x in literals)
        whole &= kinds <= {Kind.WHOLE}
        return Kind.WHOLE if whole or not is_real(node.outputs[0]) else Kind.DISCRETE
    # Point masses must be the same in every case, to be told apart from densities.
    if kinds & {Kind.WHOLE, Kind.DISCRETE} or walk.flags(*constants) & CHOSEN:
        raise irreversible(node)
    if Kind.MIXED in kinds and len(routes) > 1:
        raise irreversible(node)
    walk.require_fixed(node, *constants)
    return Kind.MIXED if constants or Kind.MIXED in kinds else Kind.CONTINUOUS


def _switch_route(walk: Walk, node: Node, query: Query, switch: Part) -> Route:
    if not walk.switches:
        raise Blocked(node, [[switch]])
    try:
        return walk(Query(switch, known=False, above=query.above))
    except Stop:
        raise Blocked(node, [[switch]]) from None


def _select(walk: Walk, node: Node, query: Query) -> Route:
    parts, random = walk.operands(node, query)
    switch, *branches = parts
    if switch.var.value is not None:
        chosen = switch.var.value.reshape(-1)[switch.index].astype(int)
        if (chosen != chosen[0]).any():
            raise Split(chosen)
        return walk(query.to(branches[chosen[0]]))
    if len(random) == 3 and (route := _as_race(walk, node, query, parts)):
        return route
    live = {k: part for k, part in enumerate(branches) if not _fails(part)}
    if len(live) == 1 and 0 not in random:
        ((k, part),) = live.items()
        route = walk(query.to(part))
        return route.after(lambda event, value: event.given(value == k), switch)

    decider = _switch_route(walk, node, query, switch) if 0 in random else None
    routes = {
        k: walk(query.to(part, known=False))
        for k, part in live.items()
        if k + 1 in random
    }
    constants = {k: part for k, part in live.items() if k not in routes}
    kind = _kind(walk, node, list(routes.values()), list(constants.values()))
    if decider and decider.stacked and any(x.stacked for x in routes.values()):
        raise irreversible(node)

    def cases(values: Sweep, event: Event) -> list[Case]:
        hits = {k: event.holds(real(values, part)) for k, part in constants.items()}
        on_mass: Switch = False
        if kind is Kind.MIXED and event.point is not False:
            for hit in hits.values():
                on_mass = either(on_mass, both(event.point, hit))
        found = []
        for k in live:
            if k in hits:
                ways = [Case(possible=both(event.possible, hits[k]))]
            else:
                rest = (
                    event
                    if on_mass is False
                    else event.given(~on_mass).except_where(on_mass)
                )
                ways = routes[k].cases(values, rest)
            if decider is None:
                taken = [Case(possible=real(values, switch) == k)]
            else:
                taken = decider.cases(
                    values, Event.at(jnp.full(len(switch.index), k, float))
                )
            found += jointly(ways, taken)
        return found

    reads = [*constants.values(), *([] if decider else [switch])]
    return combined(cases, kind, [*routes.values(), *filter(None, [decider])], *reads)


RULES: dict[str, Rule] = {"select_n": _select}
