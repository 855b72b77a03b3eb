"""Monotone maps y = f(x), whose other operands are known: p(y) = p(x) |dx / dy|."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import logit, ndtr, ndtri
from jaxtyping import Array

from ..._numerics.selecting import where
from ..._program.graph import Node, Var
from ..dependence import LATENT, is_real
from ..events import Event, choose, either
from ..routes import ADD_NOISE, Kind, Query, Route, Stop
from ..sweep import sources
from ..walk import Rule, Walk, irreversible
from . import roots

_INF, _HALF_TURN = math.inf, math.pi / 2
_LOG_ROOT_TAU, _LOG_ERF = math.log(2 * math.pi) / 2, math.log(math.pi / 4) / 2


class _Map(NamedTuple):
    """x from y, log |dx / dy| from y and x, and the range of y."""

    inverse: Callable
    log_slope: Callable
    least: float = -_INF
    most: float = _INF
    rising: bool = True


def _log_size(x: Array) -> Array:
    return jnp.log(jnp.abs(x))


def _from_log_level(y: Array) -> Array:
    return where(y < -1, ndtri(jnp.exp(y)), -ndtri(-jnp.expm1(y)))


_MAPS = {
    "neg": _Map(jnp.negative, lambda y, x: 0.0, rising=False),
    "not": _Map(lambda y: 1 - y, lambda y, x: 0.0, rising=False),
    "stop_gradient": _Map(lambda y: y, lambda y, x: 0.0),
    "exp": _Map(jnp.log, lambda y, x: -x, 0),
    "exp2": _Map(jnp.log2, lambda y, x: -jnp.log(y * math.log(2)), 0),
    "expm1": _Map(jnp.log1p, lambda y, x: -x, -1),
    "log": _Map(jnp.exp, lambda y, x: y),
    "log1p": _Map(jnp.expm1, lambda y, x: y),
    "sqrt": _Map(jnp.square, lambda y, x: jnp.log(2 * y), 0),
    "rsqrt": _Map(lambda y: y**-2, lambda y, x: jnp.log(2 * x / y), 0, rising=False),
    "cbrt": _Map(lambda y: y**3, lambda y, x: jnp.log(3 * y**2)),
    "tanh": _Map(jnp.arctanh, lambda y, x: -jnp.log1p(-(y**2)), -1, 1),
    "atanh": _Map(jnp.tanh, lambda y, x: -2 * jnp.log(jnp.cosh(y))),
    "logistic": _Map(logit, lambda y, x: -jnp.log(y * (1 - y)), 0, 1),
    "sinh": _Map(jnp.arcsinh, lambda y, x: -jnp.log(jnp.hypot(y, 1))),
    "asinh": _Map(jnp.sinh, lambda y, x: jnp.log(jnp.cosh(y))),
    "asin": _Map(jnp.sin, lambda y, x: _log_size(jnp.cos(y)), -_HALF_TURN, _HALF_TURN),
    "acos": _Map(jnp.cos, lambda y, x: _log_size(jnp.sin(y)), 0, math.pi, False),
    "atan": _Map(
        lambda y: jnp.sin(y) / jnp.abs(jnp.cos(y)),  # Rounding may put y past the pole.
        lambda y, x: jnp.log1p(x**2),
        -_HALF_TURN,
        _HALF_TURN,
    ),
    "erf": _Map(jax.lax.erf_inv, lambda y, x: x**2 + _LOG_ERF, -1, 1),
    "erf_inv": _Map(jax.lax.erf, lambda y, x: -(y**2) - _LOG_ERF),
    "erfc": _Map(
        lambda y: -ndtri(y / 2) / math.sqrt(2),
        lambda y, x: x**2 + _LOG_ERF,
        0,
        2,
        False,
    ),
    "ndtr": _Map(ndtri, lambda y, x: x**2 / 2 + _LOG_ROOT_TAU, 0, 1),
    "ndtri": _Map(ndtr, lambda y, x: -(y**2) / 2 - _LOG_ROOT_TAU),
    "log_ndtr": _Map(
        _from_log_level, lambda y, x: y + x**2 / 2 + _LOG_ROOT_TAU, most=0
    ),
}


def mapped(kind: Kind) -> Kind:
    return Kind.DISCRETE if kind is Kind.WHOLE else kind


def _unary(walk: Walk, node: Node, query: Query) -> Route:
    inverse, log_slope, least, most, rising = _MAPS[node.kind]
    if node.kind == "not" and node.outputs[0].dtype != bool:
        raise irreversible(node)
    limited = least > -_INF or most < _INF

    def undo(event: Event) -> Event:
        event = event.within(least, most) if limited else event
        return event.through(inverse, log_slope, rising)

    route = walk(query.to(query.operand(node, 0)))
    kind = route.kind if node.kind in ("neg", "not") else mapped(route.kind)
    return route.after(undo, kind=kind, bounded=route.bounded or limited)


def _shifted(event: Event, by: Array) -> Event:
    return event.through(lambda y: y - by, lambda y, x: 0.0)


def _scaled(event: Event, by: Array) -> Event:
    """A factor of zero gives zero whatever was drawn."""
    zero = by == 0
    factor = where(zero, 1, by)
    undone = event.through(
        lambda y: y / factor, lambda y, x: -_log_size(factor), by >= 0
    )
    undone = undone.given(~zero | event.holds(jnp.zeros(())))
    return undone.but(certain=either(event.certain, zero))


def _switched_off(event: Event, by: Array) -> Event:
    """An observed zero is then the point mass, and not a value of the density."""
    at_zero = jnp.asarray(choose(event.point, event.low == 0, False))
    return _scaled(event, by).given((by == 0) | ~at_zero).except_where(at_zero)


def _exponent(event: Event, base: Array) -> Event:
    rate = jnp.log(base)
    return event.within(0, _INF).through(
        lambda y: jnp.log(y) / rate, lambda y, x: -_log_size(y * rate), rate > 0
    )


def _softened(event: Event, other: Array) -> Event:
    return event.within(other, _INF).through(
        lambda y: y + jnp.log(-jnp.expm1(other - y)), lambda y, x: y - x
    )


# By operation and by the position of the random operand.
_BINARY: dict[tuple[str, int], Callable[[Event, Array], Event]] = {
    **{(kind, i): _shifted for kind in ("add", "add_any") for i in (0, 1)},
    ("sub", 0): lambda event, a: _shifted(event, -a),
    ("sub", 1): lambda event, a: event.through(
        lambda y: a - y, lambda y, x: 0.0, False
    ),
    ("mul", 0): _scaled,
    ("mul", 1): _scaled,
    ("div", 0): lambda e, a: e.through(
        lambda y: y * a, lambda y, x: _log_size(a), a > 0
    ),
    ("div", 1): lambda e, a: e.through(lambda y: a / y, lambda y, x: _log_size(x / y)),
    ("pow", 1): _exponent,
    ("logaddexp", 0): _softened,
    ("logaddexp", 1): _softened,
}


def _can_be_off(walk: Walk, var: Var) -> bool:
    """Whether a factor is zero with a probability of its own, as an indicator is."""
    node = walk.links.maker.get(var)
    if var.value is not None or node is None:
        return False
    if var.dtype == bool or (node.kind == "draw" and node.params["family"].discrete):
        return True
    if node.kind == "select_n":
        branches = node.inputs[1:]
        zero = any(x.value is not None and (x.value == 0).any() for x in branches)
        return zero or any(_can_be_off(walk, x) for x in branches)
    if node.kind == "sub" and node.inputs[0].value is not None:
        return bool((node.inputs[0].value == 1).all()) and _can_be_off(
            walk, node.inputs[1]
        )
    passes = node.kind in ("convert_element_type", "mul", "sqrt", "neg")
    return (passes or sources(node) is not None) and any(
        _can_be_off(walk, x) for x in node.inputs
    )


def binary(walk: Walk, node: Node, query: Query) -> Route:
    parts, random = walk.operands(node, query)
    if len(random) > 1:
        return roots.solve(walk, node, query)
    (position,) = random
    other, undo = parts[1 - position], _BINARY[node.kind, position]
    whole = not is_real(node.outputs[0])
    if node.kind == "div" and (whole or (position == 1 and not query.point)):
        raise irreversible(node)
    if node.outputs[0].dtype == bool:
        raise irreversible(node)
    off = node.kind == "mul" and _can_be_off(walk, other.var)
    route = walk(query.to(parts[position], other, known=not off))
    kind = route.kind if whole else mapped(route.kind)
    if kind is Kind.MIXED:
        walk.require_fixed(node, other)
    elif kind is not Kind.CONTINUOUS and walk.flags(other) & LATENT:
        raise Stop(node, "a discrete draw is combined with a continuous one", ADD_NOISE)
    if off and kind in (Kind.CONTINUOUS, Kind.MIXED):
        return route.after(_switched_off, other, kind=Kind.MIXED)
    return route.after(undo, other, kind=kind)


RULES: dict[str, Rule] = {
    **dict.fromkeys(_MAPS, _unary),
    **dict.fromkeys((kind for kind, _ in _BINARY), binary),
}
