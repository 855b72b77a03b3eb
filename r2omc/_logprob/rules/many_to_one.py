"""Many-to-one maps, such as |x| and x mod 1: p(y) = Σ p(x) |dx / dy| over the roots x."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._numerics.selecting import where
from ..inverse.events import (
    BoolLike,
    Case,
    Event,
    Source,
    choose,
    jointly,
    slack,
    whole_line,
)
from ..inverse.interpreter import Deferred, InverseInterpreter, Rule
from ..inverse.paths import InversePath, Kind, Operation, Query, combined, real
from ..inverse.unsupported import Unsupported, irreversible
from ..inverse.values import Values
from ..ir.def_use import Part
from ..ir.environment import Environment
from ..ir.graph import Node
from . import bijections, root_finding

_TURNS = 8  # Each way. They hold a normal whose spread is up to two periods.
_LARGE = 2**16  # Nearly every integer that has overflowed is larger than this.


def _root(event: Event, power: Array | float) -> Event:
    """The event for x ≥ 0, given that for x to a power."""
    event = event.within(0, jnp.inf)
    if isinstance(power, float) and power == 1:
        return event
    return event.through(
        lambda y: jnp.abs(y) ** (1 / power),  # Minus zero would give minus infinity.
        lambda y, x: (1 / power - 1) * jnp.log(y) - jnp.log(jnp.abs(power)),
        power > 0,
    )


def _mirrored(event: Event, where_: BoolLike = True) -> Event:
    low = choose(where_, -event.high, event.low)
    high = choose(where_, -event.low, event.high)
    return event.but(low=low, high=low if event.point is True else high)


def _overflow(event: Event, power: float) -> Case:
    """A large integer that is no power may be one that wrapped round, which is not scored."""
    size = jnp.abs(jax.lax.stop_gradient(event.low))
    nearest = jnp.round(size ** (1 / power)) ** power
    nearest *= jnp.sign(event.low) if power % 2 else 1
    wrapped = (size > _LARGE) & (jnp.abs(nearest - event.low) > power * slack(size))
    return Case(possible=wrapped, log_weight=-jnp.inf, incomplete=True)


def _power(interp: InverseInterpreter, node: Node, query: Query) -> Deferred:
    """y = xᵃ or |x|. A negative x gives NaN unless a is an integer."""
    parts, random = interp.operands(node, query)
    if len(random) > 1:
        return root_finding.solve(interp, node, query)
    if random == [1]:
        return (yield from bijections.binary(interp, node, query))
    operation = Operation(node, parts)
    reads = operation.others
    fixed = {"abs": 1.0, "square": 2.0}.get(node.kind, node.params.get("y"))
    if reads and (value := reads[0].var.value) is not None and np.ptp(value) == 0:
        fixed = value.flat[0]
    flat = any(bijections.may_be_zero(interp, query, power) for power in reads)
    if flat or fixed == 0 or bijections.may_wrap(node):
        raise irreversible(node)
    fractional = fixed is not None and bool(fixed % 1)
    path = yield query.to(operation.operand, *reads, known=fractional)
    integer = path.kind.is_integer and node.outputs[0].dtype.kind != "f"
    rising = fixed is not None and fixed > 0
    kind = path.kind if integer else path.kind.mapped(Kind.ZERO if rising else None)
    kind |= Kind.ZERO if kind & Kind.INFINITE and not rising else Kind(0)
    kind |= Kind.NAN if fixed is None or fractional else Kind(0)
    moved = path.moved
    if path.kind & (Kind.INTEGER | Kind.FRACTION):
        moved += interp.mass_shift(node, *reads)

    def positive(event: Event, *power: Array) -> Event:
        return _root(event, power[0] if fixed is None else float(fixed))

    def negative(event: Event, *given: Array) -> Event:
        power = given[0] if fixed is None else float(fixed)
        odd = node.kind != "abs" and power % 2 == 1
        found = _mirrored(_root(_mirrored(event, odd), power)).given(power % 1 == 0)
        if query.sees_nan:
            found = found.widened((power % 1 != 0) & event.holds(jnp.nan))
        return found.within(-jnp.inf, 0)

    def end(values: Values, event: Event) -> list[Case]:
        above = operation.pull(values, event, positive, singular=True)
        below = operation.pull(values, event, negative, singular=True)
        found = path.cases(values, above.only(lambda x: ~(x < 0)))
        if integer and rising and fixed != 1 and event.point is True:
            found.append(_overflow(event, float(fixed or 1)))
        return found + path.cases(values, below.only(lambda x: x < 0))

    if fractional and not query.sees_nan:
        found = path.after(operation.undo(positive, singular=True))
    else:
        found = combined(end, [path], *reads, width=2 * path.width)
    found = found.but(kind=kind, moved=moved, bounded=True)
    return bijections.unless_zero(found, *reads) if reads else found


def wrapped(
    interp: InverseInterpreter, query: Query, *period: Part
) -> InversePath | None:
    """x = y + k × period for some integer k. With no period given, y lies in [-π, π].

    The turns near the draw's centre are summed. Beyond them the sum is taken as an
    integral, which is right for a density that is smooth there, and doubtful for others.
    """
    angle, tails = query.part, True
    try:
        path = interp(query.to(angle, *period, point=False))
    except Unsupported:
        path, tails = interp(query.to(angle, *period)), False
    if not path.kind.is_continuous:
        return None

    def end(values: Values, event: Event) -> list[Case]:
        length = real(values, *period) if period else jnp.array(2 * np.pi)
        start = jnp.minimum(length, 0) if period else -np.pi
        folded = event.within(start, start + jnp.abs(length))
        centre, length = _nearest_turn(values, angle, jnp.abs(length)), jnp.abs(length)
        turns = np.arange(-_TURNS, _TURNS + 1).reshape(-1, *[1] * folded.low.ndim)
        low = folded.low + length * (centre + turns)
        high = low if event.point is True else folded.high + length * (centre + turns)
        # The only point masses of x are inf and NaN. They give NaN, and count once.
        source = Source(event, lambda x: x * jnp.nan, lambda _: turns == 0)
        near = path.cases(values, folded.but(low=low, high=high, source=source))
        if not tails:
            return jointly(near, [Case(doubtful=np.abs(turns) == _TURNS)])
        middle = (folded.low + folded.high) / 2 + length * centre
        reach, line = (_TURNS + 0.5) * length, whole_line(middle).only(lambda _: False)
        width = choose(event.point, 1.0, folded.high - folded.low)
        log_width = jnp.log(where(width > 0, width, 1) / length)
        share = Case(
            possible=folded.given(width > 0).possible,
            log_weight=log_width + choose(event.point, event.log_slope, 0.0),
            dimension=1 * event.point,
            doubtful=path.bounded or path.width > 1,
        )
        starts = jnp.stack([line.low, middle + reach])
        far = line.between(starts, jnp.stack([middle - reach, line.high]))
        return near + jointly(path.cases(values, far), [share])

    kind = Kind.DENSITY | Kind.NAN if path.kind & Kind.FAILED else Kind.DENSITY
    return combined(end, [path], *period, kind=kind, stacked=True, width=2 * path.width)


def _wrapped(
    interp: InverseInterpreter, node: Node, query: Query, angle: Part, *period: Part
) -> InversePath:
    path = wrapped(interp, query.to(angle, known=False), *period)
    if path is None:
        raise irreversible(node)
    return path


def _remainder(interp: InverseInterpreter, node: Node, query: Query) -> InversePath:
    parts, random = interp.operands(node, query)
    if random != [0]:
        raise irreversible(node)
    return _wrapped(interp, node, query, *parts)


def _direction(interp: InverseInterpreter, node: Node, query: Query) -> InversePath:
    """`arctan2(sin(x), cos(x))` wraps x."""
    sine, cosine = (interp.def_use.producer.get(var) for var in node.inputs)
    if not (sine and cosine) or (sine.kind, cosine.kind) != ("sin", "cos"):
        raise irreversible(node)
    if sine.inputs != cosine.inputs:
        raise irreversible(node)
    return _wrapped(interp, node, query, Part(sine.inputs[0], query.part.index))


def _nearest_turn(values: Environment, angle: Part, length: Array) -> Array:
    """Where the angle lies for an ordinary value of its draw."""
    turn = jnp.floor(jax.lax.stop_gradient(real(values, angle) / length))
    return where(jnp.isfinite(turn), turn, 0)


RULES: dict[str, Rule] = {
    **dict.fromkeys(("abs", "square", "integer_pow", "pow"), _power),
    "remainder": _remainder,
    "atan2": _direction,
}
