"""Trace a simulator, and turn its jaxpr into a `Graph`.

Calls and branches that touch anything random are opened, samplers become draws, and
what is deterministic stays as JAX traced it. Keys are checked and removed at the end.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn, Literal
from jaxtyping import PyTree

from . import arrangement, families, key_flow, obstacles, staging
from .building import Builder, constant
from .equations import (
    Atom,
    Program,
    callee,
    concrete,
    line_of,
    name_of,
    opened,
    scan_counts,
    type_of,
)
from .families import Family
from .graph import KEY, Graph, KeyVar, Node, Var
from .matching import Match
from .obstacles import Obstacle
from .rewriting import rewrite
from .samplers import Function, Recogniser, Sampler

# These change how a value is stored or checked, and not the value.
_IDENTITIES = frozenset(
    """device_put name optimization_barrier pvary r2omc_keep random_clone reshard
    sharding_constraint""".split()  # noqa: SIM905
)
_ON_KEYS = key_flow.DERIVING | key_flow.WRAPPING | arrangement.KINDS | {"select_n"}


def _has_key(variables: list[Var]) -> bool:
    return any(isinstance(var, KeyVar) for var in variables)


def _calls_host(equation: JaxprEqn) -> bool:
    names = {inner.primitive.name for inner in staging.nested(equation)}
    return any("callback" in name and "debug" not in name for name in names)


def _is_index_arithmetic(equation: JaxprEqn, inputs: list[Var]) -> bool:
    """Whether a deterministic call is worth opening, so that NumPy can follow it."""
    whole = all(var.value is not None or var.dtype.kind in "biu" for var in inputs)
    plain = whole and equation.primitive.name == "jit"
    return name_of(equation) == "cumsum" or (
        plain and all(type_of(atom)[1].kind in "biu" for atom in equation.outvars)
    )


class _Lowering(Builder):
    """One graph in the making. `branches` are those of the conds now being opened."""

    def __init__(self, line: str = "") -> None:
        super().__init__(line)
        self.branches: tuple[tuple[object, int], ...] = ()

    def closed_over(self, atom: Atom, value: object) -> Var:
        var = Var(*type_of(atom), concrete(atom, value))
        if var.value is None:
            self.append(Node("constant", [], [var], run=lambda: [value]))
        return var

    def call(
        self, program: Program, inputs: list[Var], consts: list[Var] | None = None
    ) -> list[Var]:
        jaxpr, values = opened(program)
        if consts is None:
            consts = list(map(self.closed_over, jaxpr.constvars, values))
        known = dict(
            zip([*jaxpr.constvars, *jaxpr.invars], consts + inputs, strict=True)
        )

        def read(atom: Atom) -> Var:
            literal = isinstance(atom, Literal)
            return self.closed_over(atom, atom.val) if literal else known[atom]

        outer, recogniser = self.line, Recogniser(program)
        for equation in jaxpr.eqns:
            self.line = line_of(equation, outer)
            operands = [read(atom) for atom in equation.invars]
            outputs = None
            if any(map(self.is_random, operands)) and (
                found := recogniser.find(equation)
            ):
                arguments = [read(atom) for atom, _ in found[1].arguments]
                outputs = self.recognised(*found, arguments, equation.outvars[0])
            outputs = outputs or self.equation(equation, operands)
            known.update(zip(equation.outvars, outputs, strict=True))
            recogniser.note(equation)
        self.line = outer
        return [read(atom) for atom in jaxpr.outvars]

    def equation(self, equation: JaxprEqn, inputs: list[Var]) -> list[Var]:
        kind, keyed = equation.primitive.name, _has_key(inputs)
        random = any(map(self.is_random, inputs))
        outputs = [Var(*type_of(atom)) for atom in equation.outvars]
        if not outputs:
            return []
        if kind in _IDENTITIES and random and len(inputs) == len(outputs):
            return inputs
        if (program := callee(equation)) is not None:
            # A custom reverse rule may be the only derivative that there is.
            closed = kind == "custom_vjp_call" and not keyed
            if (random and not closed) or _is_index_arithmetic(equation, inputs):
                return self.call(staging._without_raising(equation) or program, inputs)
        elif kind == "scan" and random:
            return self.loop(equation, inputs, outputs)
        elif kind == "cond" and random and not _calls_host(equation):
            return self.cond(equation, inputs)

        params = dict(equation.params)
        if keyed or (random and any(var.dtype == KEY for var in outputs)):
            if kind not in _ON_KEYS:
                return self.opaque(_obstacle(equation), inputs, outputs)
            outputs = [KeyVar(var.shape, var.dtype) for var in outputs]
            params["branches"] = self.branches
        node = Node(
            kind, inputs, outputs, params, lambda *xs: staging.bind(equation, [*xs])
        )
        return (
            self.merged(node)
            if "branches" in params and kind != "cond"
            else self.add(node)
        )

    def merged(self, node: Node) -> list[Var]:
        """Merge with an equal node in this branch or around it, but not in another."""
        for depth in range(len(self.branches) + 1):
            node.params["branches"] = self.branches[:depth]
            if (outputs := self.find(node)) is not None:
                return outputs
        return self.add(node)

    def opaque(self, why: Obstacle, inputs: list[Var], outputs: list[Var]) -> list[Var]:
        outputs = [KeyVar(v.shape, KEY) if v.dtype == KEY else v for v in outputs]
        params = {**why._asdict(), "branches": self.branches}
        return self.append(Node("opaque", inputs, outputs, params))

    def draw(self, family: Family, inputs: list[Var], output: Var, splits: bool) -> Var:
        params = {"family": family, "splits": splits, "branches": ()}
        return self.merged(Node("draw", inputs, [output], params))[0]

    def recognised(
        self, known: Sampler | Function, found: Match, inputs: list[Var], result: Atom
    ) -> list[Var] | None:
        shape, dtype = type_of(result)
        placed = [
            (var, axes)
            for var, (_, axes) in zip(inputs, found.arguments, strict=True)
            if axes is not None
        ]
        if _has_key([var for var, _ in placed]):
            return None
        if isinstance(known, Function):
            operands = [self.align(self.convert(x, dtype), a, shape) for x, a in placed]
            return [self.apply(known.kind, known.fn, *operands)]
        key, family, output = inputs[0], known.family, Var(shape, dtype)
        if not isinstance(key, KeyVar):
            return None
        if found.shared:
            return self.opaque(obstacles.REUSED_KEY, inputs, [output])
        if family is families.RANDINT:
            placed = [(self.whole(var), axes) for var, axes in placed]
        real = dtype if jnp.issubdtype(dtype, jnp.floating) else jnp.result_type(float)
        placed = [(self.convert(var, real), axes) for var, axes in placed]
        if family is families.UNIFORM:
            low, high = (self.align(x, a, shape) if x.shape else x for x, a in placed)
            return [self.stretched(self.draw(family, [key], output, False), low, high)]
        params = [self.align(var, axes, shape) for var, axes in placed]
        order = sorted(range(len(shape)), key=lambda axis: axis == found.event_axis)
        params = [self.transpose(var, tuple(order)) for var in params]
        output = Var(tuple(shape[axis] for axis in order), dtype)
        drawn = self.draw(family, [key, *params], output, known.splits)
        return [self.transpose(drawn, tuple(np.argsort(order).tolist()))]

    def whole(self, var: Var) -> Var:
        return (
            var if var.dtype.kind in "iu" else self.convert(var, jnp.result_type(int))
        )

    def stretched(self, unit: Var, low: Var, high: Var) -> Var:
        """JAX gives `low` when the bounds are in the wrong order."""
        width = self.apply("sub", lax.sub, high, low)
        width = self.apply("max", lax.max, width, constant(0, unit.dtype))
        if width.value is None or np.any(width.value != 1):
            unit = self.apply("mul", lax.mul, unit, width)
        if low.value is None or np.any(low.value != 0):
            unit = self.apply("add", lax.add, unit, low)
        return unit

    def cond(self, equation: JaxprEqn, inputs: list[Var]) -> list[Var]:
        (index, *operands), programs = inputs, equation.params["branches"]
        if index.value is not None:
            return self.call(
                programs[np.clip(index.value, 0, len(programs) - 1)], operands
            )
        outer, name, results = self.branches, object(), []
        for branch, program in enumerate(programs):
            self.branches = (*outer, (name, branch))
            results.append(self.call(program, operands))
        self.branches = outer
        return [self.select(index, list(cases)) for cases in zip(*results, strict=True)]

    def select(self, index: Var, cases: list[Var]) -> Var:
        keyed = _has_key(cases) or (cases[0].dtype == KEY and self.is_random(index))
        output = (KeyVar if keyed else Var)(cases[0].shape, cases[0].dtype)
        params = {"branches": self.branches} if keyed else {}
        inputs = [index, *cases]
        node = Node(
            "select_n", inputs, [output], params, lambda *xs: [lax.select_n(*xs)]
        )
        return self.add(node)[0]

    def loop(
        self, equation: JaxprEqn, inputs: list[Var], outputs: list[Var]
    ) -> list[Var]:
        (fixed, count), program = scan_counts(equation), equation.params["jaxpr"]
        keyed = [isinstance(var, KeyVar) for var in inputs]
        random = [self.is_random(var) for var in inputs]
        # A carry that is random after any step is random in the body.
        while True:
            body, slots = _Lowering(self.line), []
            for i, atom in enumerate(opened(program)[0].invars):
                value = inputs[i].value if i < fixed else None
                slots.append((KeyVar if keyed[i] else Var)(*type_of(atom), value))
            body.random.update(var for i, var in enumerate(slots) if random[i])
            pairs = zip(slots, inputs, strict=True)
            results = body.call(
                program, [s if s.value is None else outer for s, outer in pairs]
            )
            before = [*keyed], [*random]
            for i, var in enumerate(results[:count], fixed):
                keyed[i] |= isinstance(var, KeyVar)
                random[i] |= body.is_random(var)
            if (keyed, random) == before:
                break
        kinds = [*slots[fixed : fixed + count], *results[count:]]
        pairs = zip(kinds, outputs, strict=True)
        outputs = [type(kind)(var.shape, var.dtype) for kind, var in pairs]
        params = {
            "body": Graph(slots, body.nodes, results),
            "length": equation.params["length"],
            "num_consts": fixed,
            "num_carry": count,
            "reverse": equation.params["reverse"],
            "branches": self.branches,
        }
        return self.append(Node("loop", inputs, outputs, params))


def _obstacle(equation: JaxprEqn) -> Obstacle:
    kind = equation.primitive.name
    if _calls_host(equation):
        return obstacles.CALLBACK
    if kind == "while":
        return obstacles.WHILE_LOOP
    if kind == "random_seed":
        return obstacles.UNKNOWN_KEY
    takes_key = any(type_of(atom)[1] == KEY for atom in equation.invars)
    return obstacles.UNKNOWN_SAMPLER if takes_key else obstacles.KEY_AS_NUMBERS


def lower(fn: Callable, *examples: PyTree) -> tuple[Graph, list]:
    """The graph of `fn`, whose last argument is a key, and the arrays it closes over.

    The graph's inputs are those arrays, and then the leaves of the other arguments.
    Whatever is random and cannot be read becomes an opaque node.
    """
    program = jax.make_jaxpr(lambda *arguments: fn(*arguments))(*examples)
    jaxpr, values = opened(program)
    consts = [
        Var(
            *type_of(atom),
            concrete(atom, x) if type_of(atom)[1].kind in "biu" else None,
        )
        for atom, x in zip(jaxpr.constvars, values, strict=True)
    ]
    arguments = [Var(*type_of(atom)) for atom in jaxpr.invars[:-1]]
    arguments.append(KeyVar(*type_of(jaxpr.invars[-1])))
    lowering, outputs = _Lowering(), []
    for var in lowering.call(program, arguments, consts):
        if isinstance(var, KeyVar):
            numbers = Node("opaque", [var], [Var(var.shape, var.dtype)])
            numbers.params = obstacles.KEY_AS_NUMBERS._asdict()
            numbers.line = lowering.nodes[-1].line if lowering.nodes else ""
            (var,) = lowering.append(numbers)
        outputs.append(var)
    unknown = {v: x for v, x in zip(consts, values, strict=True) if v.value is None}
    graph = key_flow.without_keys(
        Graph([*unknown, *arguments], lowering.nodes, outputs)
    )
    arrays = [
        x if isinstance(x, jax.Array) else np.asarray(x, v.dtype)
        for v, x in unknown.items()
    ]
    return rewrite(graph), arrays
