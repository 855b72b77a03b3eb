"""Run one traced function as several compiled programs, with its outer loops in Python.

XLA optimises all of a program or none of it, and works on one core for a third of the
time. Pieces compile side by side, each with the effort that it deserves, and a piece that
is rarely needed waits until it is. Inside a caller's `jit` the marks change nothing.
"""

import enum
import itertools
import weakref
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax.core import Tracer
from jax.extend.core import Literal

from .staging import bind, nested


class Effort(enum.Enum):
    """What a stretch of code deserves. The innermost mark holds, and the default is hot.

    Cold code compiles three times as fast, and runs four times as slowly.
    """

    COLD = "r2omc_cold"
    SERIAL = "r2omc_serial"  # Optimised, in kernels too brief to wake a thread for.
    HOT = "r2omc_hot"
    ON_DEMAND = "r2omc_on_demand"  # Hot, and compiled only when it is reached.

    def __call__(self) -> Any:
        return jax.named_scope(self.value)


_HOT_COST = 3  # Optimised code takes this many times as long to compile.
_MARKS = {effort.value: effort for effort in Effort}
PLANS: weakref.WeakKeyDictionary = weakref.WeakKeyDictionary()  # Go with JAX's traces.


def _mark(equation: Any) -> Effort | None:
    names = reversed(equation.source_info.name_stack.stack)
    return next((_MARKS[x.name] for x in names if x.name in _MARKS), None)


@dataclass(eq=False)
class _Slot:
    """A value that pieces may hand on. Keys travel as bits, which JAX dispatches faster."""

    aval: Any

    @property
    def _is_key(self) -> bool:
        return jnp.issubdtype(self.aval.dtype, jax.dtypes.prng_key)

    def pack(self, value: Any) -> Any:
        """The value, with the strong type for which the next piece was compiled."""
        if self._is_key:
            return jr.key_data(value)
        if isinstance(value, jax.Array) and not jax.typeof(value).weak_type:
            return value
        if isinstance(value, Tracer):
            return jax.lax.convert_element_type(value, self.aval.dtype)
        return np.asarray(value, self.aval.dtype)  # JAX would compile the conversion.

    def unpack(self, value: Any) -> Any:
        return jr.wrap_key_data(value, dtype=self.aval.dtype) if self._is_key else value

    def shape(self) -> jax.ShapeDtypeStruct:
        shape = jax.ShapeDtypeStruct(self.aval.shape, self.aval.dtype)
        return jax.eval_shape(jr.key_data, shape) if self._is_key else shape


@dataclass(eq=False)
class _Operation:
    equation: Any
    inputs: list
    outputs: list[_Slot]
    effort: Effort


@dataclass(eq=False)
class _Block:
    parts: list
    results: list


@dataclass(eq=False)
class _Loop:
    """The last of the `inputs`, of the body's results and of the `outputs` says to go on."""

    inputs: list
    blocks: list[_Block]
    outputs: list[_Slot]


@dataclass(eq=False)
class _Branch:
    """The one input is the index of the block to run."""

    inputs: list
    blocks: list[_Block]
    outputs: list[_Slot]


@dataclass(eq=False)
class _Call:
    """A jitted function that has a plan already, and so no `blocks` left to cut."""

    inputs: list
    plan: "Plan"
    outputs: list[_Slot]
    blocks: tuple = ()


@dataclass(eq=False)
class Piece:
    """Operations that are compiled together."""

    effort: Effort
    cost: int  # Of compiling, in equations.
    inputs: list[_Slot]
    outputs: list[_Slot]
    fn: Any = field(repr=False)

    def shapes(self) -> list[jax.ShapeDtypeStruct]:
        return [slot.shape() for slot in self.inputs]


def _slots(values: list) -> list[_Slot]:
    return [value for value in values if isinstance(value, _Slot)]


def _read(values: dict, items: list) -> list:
    return [values[item] if isinstance(item, _Slot) else item for item in items]


def _inline(closed: Any, arguments: list, outer: Effort) -> _Block:
    """Open every loop and branch whose contents deserve another effort than it does."""
    jaxpr, parts = closed.jaxpr, []
    variables = [*jaxpr.constvars, *jaxpr.invars]
    values = dict(zip(variables, [*closed.consts, *arguments], strict=True))

    def read(variable: Any) -> Any:
        return variable.val if isinstance(variable, Literal) else values[variable]

    for equation in jaxpr.eqns:
        effort, name = _mark(equation) or outer, equation.primitive.name
        inputs = [read(variable) for variable in equation.invars]
        outputs = [_Slot(variable.aval) for variable in equation.outvars]
        marks = {_mark(inner) for inner in nested(equation)} - {None, effort}
        if name == "jit" and (plan := PLANS.get(equation.params["jaxpr"])):
            parts.append(_Call(inputs, plan, outputs))
        elif marks and name == "cond":
            blocks = [
                _inline(b, inputs[1:], effort) for b in equation.params["branches"]
            ]
            parts.append(_Branch(inputs[:1], blocks, outputs))
        elif marks and name == "while" and _has_one_test(equation):
            parts += _open_loop(equation.params, inputs, outputs, effort)
        else:
            effort = Effort.HOT if marks else effort
            parts.append(_Operation(equation, inputs, outputs, effort))
        values.update(zip(equation.outvars, outputs, strict=True))
    return _Block(parts, [read(variable) for variable in jaxpr.outvars])


def _has_one_test(loop: Any) -> bool:
    """Under `vmap`, a loop has one for each element."""
    return loop.params["cond_jaxpr"].out_avals[0].shape == ()


def _open_loop(params: Any, inputs: list, state: list[_Slot], effort: Effort) -> list:
    """The test joins the code before the loop and the body's end, which saves a piece."""
    split, test = params["cond_nconsts"], params["cond_jaxpr"]
    for_test, for_body = inputs[:split], inputs[split : split + params["body_nconsts"]]
    start = inputs[len(for_test) + len(for_body) :]
    first = _inline(test, for_test + start, effort)
    body = _inline(params["body_jaxpr"], for_body + state, effort)
    again = _inline(test, for_test + body.results, effort)
    body = _Block(body.parts + again.parts, body.results + again.results)
    outputs = [*state, _Slot(test.out_avals[0])]
    return [*first.parts, _Loop(start + first.results, [body], outputs)]


def _piece(operations: list[_Operation], needed: set[_Slot], jit: Callable) -> Piece:
    made = [slot for operation in operations for slot in operation.outputs]
    read = dict.fromkeys(x for each in operations for x in _slots(each.inputs))
    own = set(made)
    inputs = [slot for slot in read if slot not in own]
    outputs = [slot for slot in made if slot in needed]

    def piece(*arguments: Any) -> list:
        values = {
            x: x.unpack(value) for x, value in zip(inputs, arguments, strict=True)
        }
        for each in operations:
            results = bind(each.equation, _read(values, each.inputs))
            values.update(zip(each.outputs, results, strict=True))
        return [slot.pack(values[slot]) for slot in outputs]

    effort = operations[0].effort
    size = sum(1 for each in operations for _ in nested(each.equation))
    cost = size if effort is Effort.COLD else size * _HOT_COST
    return Piece(effort, cost, inputs, outputs, jit(piece, effort))


def _cut(block: _Block, jit: Callable) -> set[_Slot]:
    """Join the operations into pieces, less the unused. Returns all that the block reads."""
    needed, parts = set(_slots(block.results)), []
    runs = itertools.groupby(
        reversed(block.parts), lambda x: getattr(x, "effort", None)
    )
    for effort, run in runs:
        later, kept = set(needed), []
        for part in run:
            if effort is None:
                needed.update(*(_cut(inner, jit) for inner in part.blocks))
            elif not (part.equation.effects or needed.intersection(part.outputs)):
                continue
            needed.update(_slots(part.inputs))
            kept.append(part)
        parts += [_piece(kept[::-1], later, jit)] if effort and kept else kept
    block.parts = parts[::-1]
    return needed


def _store(values: dict, slots: list[_Slot], items: list) -> None:
    found = [
        values[item] if isinstance(item, _Slot) else slot.pack(item)
        for slot, item in zip(slots, items, strict=True)
    ]
    values.update(zip(slots, found, strict=True))


def _run(block: _Block, values: dict) -> None:
    for part in block.parts:
        if isinstance(part, Piece):
            results = part.fn(*_read(values, part.inputs))
            values.update(zip(part.outputs, results, strict=True))
        elif isinstance(part, _Call):
            _store(values, part.plan.arguments, part.inputs)
            _run(part.plan.block, values)
            _store(values, part.outputs, part.plan.block.results)
        elif isinstance(part, _Branch):
            chosen = part.blocks[int(_read(values, part.inputs)[0])]
            _run(chosen, values)
            _store(values, part.outputs, chosen.results)
        else:
            _store(values, part.outputs, part.inputs)
            while values[part.outputs[-1]]:
                _run(part.blocks[0], values)
                _store(values, part.outputs, part.blocks[0].results)


def _pieces(block: _Block) -> Iterator[Piece]:
    for part in block.parts:
        if isinstance(part, Piece):
            yield part
        else:
            for inner in part.blocks:
                yield from _pieces(inner)


class Plan:
    """A jaxpr in pieces. `jit(fn, effort)` compiles each."""

    def __init__(self, closed: Any, jit: Callable):
        self.arguments = [_Slot(aval) for aval in closed.in_avals]
        self._results = [_Slot(aval) for aval in closed.out_avals]
        self.block = _inline(closed, self.arguments, Effort.HOT)
        _cut(self.block, jit)
        self.pieces = list(_pieces(self.block))

    def __call__(self, arguments: list) -> list:
        pairs = zip(self.arguments, arguments, strict=True)
        values = {slot: slot.pack(value) for slot, value in pairs}
        _run(self.block, values)
        _store(values, self._results, self.block.results)
        return [slot.unpack(values[slot]) for slot in self._results]
