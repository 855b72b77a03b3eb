"""Partial evaluation: do now the work that does not need a function's arguments.

XLA does not move a simulator's random draws out of an optimiser's loop, nor its ODE
solve out of a loop over the noise. `stage` does. The result is a PyTree whose leaves
are all the arrays that the function closed over, so it can also cross `custom_jvp` and
`custom_vmap`, which reject closures.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Var
from jaxtyping import PyTree, PyTreeDef

from .compat import type_of
from .interpreter import bind, interpret, nested

_ELEMENTWISE = frozenset(
    """abs acos acosh add add_any and asin asinh atan atanh broadcast_in_dim cbrt clamp
    convert_element_type copy cos cosh div eq erf erf_inv erfc exp exp2 expm1 ge gt
    integer_pow is_finite le log log1p logistic lt max min mul ne neg not or pow reshape
    rsqrt select_n sign sin sinh sqrt square squeeze sub tan tanh""".split()  # noqa: SIM905
)
_CALLS = frozenset({"jit", "custom_jvp_call"})
_MOVES = frozenset(
    """broadcast_in_dim concatenate convert_element_type copy gather reshape rev slice
    split squeeze stack transpose""".split()  # noqa: SIM905
)


class _Slot:
    """A value that is not known yet."""


@dataclass(eq=False)
class _PendingEquation:
    equation: JaxprEqn
    inputs: list
    outputs: list[_Slot]


@dataclass(eq=False)
class _Residual:
    constants: list[_Slot]
    arguments: list[list[_Slot]]
    steps: list[_PendingEquation]
    results: list
    structure: PyTreeDef  # pyright: ignore[reportInvalidTypeForm]


def _within(call: JaxprEqn, equation: JaxprEqn) -> JaxprEqn:
    """An equation that is lifted out of a call takes the call's named scopes along."""
    source = equation.source_info
    names = call.source_info.name_stack + source.name_stack
    return equation.replace(source_info=source.replace(name_stack=names))


def _split(
    closed: ClosedJaxpr,
    arguments: list,
    steps: list[_PendingEquation],
    call: JaxprEqn | None = None,
) -> list:
    """Evaluate the equations whose inputs are known, and append the rest to `steps`."""

    def apply(inner: JaxprEqn, inputs: list) -> list:
        equation = inner if call is None else _within(call, inner)
        if not _slots(inputs):
            return bind(equation, inputs)
        if equation.primitive.name == "jit":
            return _split(equation.params["jaxpr"], inputs, steps, equation)
        outputs = [_Slot() for _ in equation.outvars]
        steps.append(_PendingEquation(equation, inputs, outputs))
        return outputs

    return interpret(closed.jaxpr, [*closed.consts, *arguments], apply)


def _slots(values: list) -> set[_Slot]:
    return {value for value in values if isinstance(value, _Slot)}


def _prune(steps: list[_PendingEquation], results: list) -> list[_PendingEquation]:
    """Dead-code elimination, which keeps effects."""
    needed, kept = _slots(results), []
    for step in reversed(steps):
        if step.equation.effects or needed.intersection(step.outputs):
            needed |= _slots(step.inputs)
            kept.append(step)
    return kept[::-1]


def _size(variable: Var) -> int:
    return math.prod(type_of(variable)[0])


class Staged(eqx.Module):
    """What is left of a function once its argument-free work is done."""

    constants: list
    program: _Residual = eqx.field(static=True, repr=False)

    def __call__(self, *arguments: PyTree) -> PyTree:
        program = self.program
        values = dict(zip(program.constants, self.constants, strict=True))
        for slots, argument in zip(program.arguments, arguments, strict=True):
            values.update(zip(slots, jax.tree.leaves(argument), strict=True))

        def read(items: list) -> list:
            return [values[item] if isinstance(item, _Slot) else item for item in items]

        for step in program.steps:
            outputs = bind(step.equation, read(step.inputs))
            values.update(zip(step.outputs, outputs, strict=True))
        return jax.tree.unflatten(program.structure, read(program.results))

    def __repr__(self) -> str:
        """Short, because JAX asks for it whenever it transforms the function."""
        return f"Staged({len(self.program.steps)} steps)"

    def _equations(self) -> Iterator[JaxprEqn]:
        return (e for step in self.program.steps for e in nested(step.equation))

    def uses(self, argument: int) -> bool:
        """Whether the result is computed from the argument at this position."""
        readers = [step.inputs for step in self.program.steps] + [self.program.results]
        slots = set(self.program.arguments[argument])
        return any(slots & _slots(inputs) for inputs in readers)

    @property
    def has_forward_mode(self) -> bool:
        return all(e.primitive.name != "custom_vjp_call" for e in self._equations())

    @property
    def has_reverse_mode(self) -> bool:
        loops = any(e.primitive.name == "while" for e in self._equations())
        return not loops or not self.has_forward_mode

    def is_differentiable(self, *examples: PyTree) -> bool:
        """Whether a derivative can be traced, with respect to all but the last argument."""

        def slope(*arguments: PyTree) -> PyTree:
            *moving, last = arguments
            return jax.jvp(lambda *moved: self(*moved, last), moving, moving)

        try:
            jax.eval_shape(slope, *examples)
        except Exception:  # Primitives and users' rules refuse in many ways.
            return False
        return True

    @property
    def footprint(self) -> int:
        """The number of elements in the largest intermediate array."""
        return max((_size(v) for e in self._equations() for v in e.outvars), default=1)

    def is_elementwise(self, size: int) -> bool:
        """Whether element i of the result depends on element i of the argument alone."""
        outputs = [v for step in self.program.steps for v in step.equation.outvars]
        return all(_size(output) == size for output in outputs) and all(
            e.primitive.name in _ELEMENTWISE | _CALLS
            and (e.primitive.name != "reshape" or e.params["dimensions"] is None)
            for e in self._equations()
        )

    def _cut(self, argument: int, size: int) -> tuple[list, dict[_Slot, Var]]:
        """The most last steps that read only `size` values, and those values."""
        program, constants = self.program, set(self.program.constants)
        moving = set(program.arguments[argument])
        for step in program.steps:
            moving.update(step.outputs * bool(moving & _slots(step.inputs)))
        tail, read, earlier, best = [], {}, set(), ([], {})
        for step in reversed(program.steps):
            inputs = _slots(step.inputs) - constants
            fits = inputs <= moving and not step.equation.effects
            if not fits or earlier.intersection(step.outputs):
                earlier |= inputs
                continue
            tail.append(step)
            read = {x: v for x, v in read.items() if x not in step.outputs}
            pairs = zip(step.inputs, step.equation.invars, strict=True)
            read |= {x: v for x, v in pairs if isinstance(x, _Slot) and x in inputs}
            real = all(type_of(v)[1].kind == "f" for v in read.values())
            if real and sum(map(_size, read.values())) == size:
                best = tail[::-1], read
        return best

    def factored(self, argument: int, size: int) -> tuple[Callable, Callable] | None:
        """Two functions, such that this one is `tail(head(*arguments))`, if there are any.

        The result must be one array. `head` gives a vector of `size` values, which depend
        on the argument at this position. `tail` does all the work that it can, and more
        than move them about.
        """
        program, (steps, read) = self.program, self._cut(argument, size)
        if all(step.equation.primitive.name in _MOVES for step in steps):
            return None
        slots, shapes = list(read), [type_of(v) for v in read.values()]
        structure = jax.tree.structure([0] * len(slots))
        first = _prune(program.steps, slots)
        head = replace(program, steps=first, results=slots, structure=structure)
        tail = replace(program, arguments=[slots], steps=steps)

        def run_head(*arguments: PyTree) -> jax.Array:
            values = Staged(self.constants, head)(*arguments)
            return jnp.concatenate([jnp.ravel(value) for value in values])

        def run_tail(flat: jax.Array) -> PyTree:
            stops = np.cumsum([math.prod(shape) for shape, _ in shapes])
            pairs = zip(jnp.split(flat, stops[:-1]), shapes, strict=True)
            values = [x.reshape(shape).astype(dtype) for x, (shape, dtype) in pairs]
            return Staged(self.constants, tail)(values)

        return run_head, run_tail


def stage(fn: Callable, *examples: PyTree) -> Staged:
    """Do now whatever in `fn` does not depend on its arguments."""
    closed, shapes = jax.make_jaxpr(lambda *a: fn(*a), return_shape=True)(*examples)
    arguments = [[_Slot() for _ in jax.tree.leaves(example)] for example in examples]
    steps: list[_PendingEquation] = []
    results = _split(closed, [slot for slots in arguments for slot in slots], steps)
    steps = _prune(steps, results)

    constants: dict[int, tuple[_Slot, jax.Array]] = {}
    for values in [*(step.inputs for step in steps), results]:
        for index, value in enumerate(values):
            if isinstance(value, jax.Array):
                values[index] = constants.setdefault(id(value), (_Slot(), value))[0]
    slots = [slot for slot, _ in constants.values()]
    program = _Residual(slots, arguments, steps, results, jax.tree.structure(shapes))
    return Staged([value for _, value in constants.values()], program)
