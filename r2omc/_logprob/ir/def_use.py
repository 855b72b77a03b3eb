"""Follow elements of arrays from where they are used to where they are defined."""

import functools
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .graph import Graph, Node, Var
from .rearrangement import sources


class Split(Exception):
    """These elements must be handled apart. Those with one label go together."""

    def __init__(self, labels: np.ndarray):
        self.labels = labels


def agreed(labels: np.ndarray) -> Any:
    """The label that all elements share. Otherwise the caller must retry in parts."""
    if (labels != labels[0]).any():
        raise Split(labels)
    return labels[0]


@dataclass(frozen=True, eq=False)
class Part:
    """Some elements of an array, by flat index."""

    var: Var
    index: np.ndarray

    @classmethod
    def whole(cls, var: Var) -> "Part":
        return cls(var, np.arange(var.size))

    def operand(self, node: Node, position: int) -> "Part":
        """The matching elements of an operand of the elementwise node that makes these."""
        var = node.inputs[position]
        return Part(var, self.index if var.shape == self.var.shape else 0 * self.index)

    def operands(self, node: Node) -> list["Part"]:
        return [self.operand(node, i) for i in range(len(node.inputs))]

    @property
    def firsts(self) -> np.ndarray:
        """Which entries name an element that no earlier one does."""
        found = np.zeros(len(self.index), bool)
        found[np.unique(self.index, return_index=True)[1]] = True
        return found


class DefUseGraph:
    """Which node produces each array, and which nodes read it."""

    def __init__(self, graph: Graph):
        self.graph = graph
        self.producer = {var: node for node in graph.nodes for var in node.outputs}
        self.number = {node: number for number, node in enumerate(graph.nodes)}
        self.readers: dict[Var, list[Node]] = defaultdict(list)
        for node in graph.nodes:
            for var in node.inputs:
                self.readers[var].append(node)

    @functools.cached_property
    def in_branches(self) -> set[Node]:
        """The nodes whose results a switch may leave unused."""
        switches = (node for node in self.graph.nodes if node.kind == "select_n")
        return set(self.ancestors(var for node in switches for var in node.inputs[1:]))

    def ancestors(
        self, targets: Iterable[Var], stop: Callable[[Var], bool] = lambda _: False
    ) -> list[Node]:
        """The nodes that the targets are computed by, in the order in which they run."""
        found, stack = set(), list(targets)
        while stack:
            node = self.producer.get(var := stack.pop())
            if node is not None and node not in found and not stop(var):
                found.add(node)
                stack += node.inputs
        return sorted(found, key=self.number.__getitem__)

    def source(self, part: Part, split: bool = False) -> Part | None:
        """The same elements before a rearrangement, such as a reshape, if one made them.

        If they come from several inputs there is none, or with `split` it raises `Split`.
        """
        node = self.producer.get(part.var)
        if node is None or (moved := sources(node)) is None:
            return None
        which, index = (x[part.index] for x in moved[node.outputs.index(part.var)])
        first = agreed(which) if split else which.flat[0]
        single = first >= 0 and (which == first).all()
        return Part(node.inputs[first], index) if single else None

    def origins(self, part: Part) -> list[tuple[Part, np.ndarray]]:
        """The elements before all rearrangements, and the places that each has in `part`."""
        found, stack = [], [(part, np.arange(len(part.index)))]
        while stack:
            part, places = stack.pop()
            try:
                source = self.source(part, split=True)
            except Split as split:
                masks = (split.labels == x for x in np.unique(split.labels)[::-1])
                stack += [(Part(part.var, part.index[x]), places[x]) for x in masks]
            else:
                (stack if source else found).append((source or part, places))
        return found

    def aliases(
        self, part: Part, through: Callable[[Node], bool], split: bool = False
    ) -> list[Part]:
        """The same values, before each rearrangement and each conversion `through`."""
        parts = [part]
        while node := self.producer.get(parts[-1].var):
            if node.kind == "convert_element_type" and through(node):
                parts.append(Part(node.inputs[0], parts[-1].index))
            elif source := self.source(parts[-1], split):
                parts.append(source)
            else:
                break
        return parts
