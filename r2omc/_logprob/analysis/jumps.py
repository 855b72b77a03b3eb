"""Where a simulator jumps as an array moves. A derivative at fixed draws misses that."""

import enum
import functools
import operator
from collections.abc import Container, Iterator, Sequence

from ..distributions import UNBOUNDED
from ..ir.def_use import DefUseGraph
from ..ir.graph import Graph, Node, Var
from .dependence import is_real

_COMPARISONS = frozenset({"lt", "le", "gt", "ge", "sign", "argmax", "argmin"})
_ROUNDINGS = frozenset({"floor", "ceil", "round"})


class _Reads(enum.Flag):
    """What a real array is a continuous function of."""

    MOVED = enum.auto()  # An array that the derivative is taken in.
    HELD = enum.auto()  # A draw that the estimate holds fixed.
    SCORED = enum.auto()  # A draw that the estimate takes the density of.
    EDGED = enum.auto()  # One of those whose density ends somewhere.


def _union(flags: Sequence[_Reads]) -> _Reads:
    return functools.reduce(operator.or_, flags, _Reads(0))


def _is_step(node: Node) -> bool:
    truncates = node.kind == "convert_element_type" and not is_real(node.outputs[0])
    return truncates or node.kind in _COMPARISONS | _ROUNDINGS


def _walk(
    graph: Graph, reads: dict[Var, _Reads], held: Container[Node] | None, data: bool
) -> Iterator[tuple[Node, list[_Reads], bool]]:
    """Each node, what its inputs read, and whether a random input has no other use."""
    readers = DefUseGraph(graph).readers

    def of(variables: Sequence[Var]) -> list[_Reads]:
        return [reads.get(var, _Reads(0)) for var in variables]

    for node in graph.nodes:
        inputs, is_held = of(node.inputs), held is None or node in held
        random = (
            x for x, f in zip(node.inputs, inputs, strict=True) if _Reads.HELD in f
        )
        yield node, inputs, all(len(readers[x]) == 1 for x in random)
        results = [_union(inputs)] * len(node.outputs)
        if node.kind == "loop":
            constants, carry, scanned = node.split_inputs(inputs)
            earlier, inner = None, {}
            while carry != earlier:
                inner = dict(
                    zip(node.body.inputs, constants + carry + scanned, strict=True)
                )
                yield from _walk(node.body, inner, None if is_held else (), data)
                results = [inner.get(var, _Reads(0)) for var in node.body.outputs]
                earlier, carry = carry, list(map(operator.or_, carry, results))
        elif node.kind == "opaque" or (node.kind == "draw" and is_held):
            results = [x | _Reads.HELD for x in results]
        elif node.kind == "draw":
            edged = _Reads(0) if node.family.name in UNBOUNDED else _Reads.EDGED
            results = [_Reads.SCORED | edged | (_Reads.MOVED if data else _Reads(0))]
        counts = node.kind == "draw" and node.family.discrete
        if not (counts or _is_step(node) or node.kind == "stop_gradient"):
            reads.update(
                (x, f) for x, f in zip(node.outputs, results, strict=True) if is_real(x)
            )


def _given(graph: Graph, moved: Sequence[bool]) -> dict[Var, _Reads]:
    return {
        x: _Reads.MOVED for x, moves in zip(graph.inputs, moved, strict=False) if moves
    }


def first_jump(
    graph: Graph, moved: Sequence[bool], latent: Container[Node] | None
) -> str:
    """The first line that jumps as these of the first inputs move, if there is one.

    An estimate holds the `latent` draws fixed, and scores the rest and every count. With
    `None` it holds all draws. A comparison whose operand is also used elsewhere, as in
    `where(x > 0, x, 0)`, is taken for a kink.
    """
    for node, inputs, only_use in _walk(graph, _given(graph, moved), latent, False):
        reads = _union(inputs)
        held = _Reads.HELD in reads and _Reads.SCORED not in reads
        if node.kind == "draw":
            jumps = node.family.discrete and latent is None
        elif node.kind in ("add", "sub"):
            jumps = any(
                _Reads.EDGED in a and _Reads.HELD in b
                for a, b in (inputs, inputs[::-1])
            )
        else:
            jumps = _is_step(node) and held and only_use
        if jumps and _Reads.MOVED in reads:
            return node.line or "an unknown line"
    return ""


def moves_a_step(graph: Graph, moved: Sequence[bool], data: bool) -> bool:
    """Whether these of the first inputs, or the data, reach a comparison or a rounding."""
    found = _walk(graph, _given(graph, moved), (), data)
    return any(_is_step(node) and _Reads.MOVED in _union(x) for node, x, _ in found)
