"""Turn the usual recipes for a discrete draw into that draw.

A recipe is replaced only if nothing else reads the noise that it starts from.
"""

from collections import Counter

from jax import lax

from . import families
from .building import Builder, constant
from .families import Family
from .graph import Graph, Node, Var
from .pruning import prune

_LAYOUTS = ("broadcast_in_dim", "reshape", "squeeze", "transpose")


class _Rewriter(Builder):
    def __init__(self, graph: Graph) -> None:
        super().__init__()
        self.makers = {var: node for node in graph.nodes for var in node.outputs}
        self.readers = Counter(var for node in graph.nodes for var in node.inputs)
        self.readers.update(graph.outputs)

    def private(self, var: Var, size: int) -> Node | None:
        """The node that makes these `size` elements, if they are read once only."""
        while self.readers[var] == 1 and var.size == size and var in self.makers:
            if self.makers[var].kind not in _LAYOUTS:
                return self.makers[var]
            var = self.makers[var].inputs[0]
        return None

    def noise(self, var: Var, size: int, family: Family) -> Node | None:
        node = self.private(var, size)
        return node if node and node.params.get("family") is family else None

    def draw(self, family: Family, inputs: list[Var], node: Node, noise: Node) -> bool:
        self.append(
            Node("draw", inputs, node.outputs, {"family": family}, line=noise.line)
        )
        return True

    def bernoulli(self, node: Node) -> bool:
        """`uniform < p`."""
        (output,), (small, large) = node.outputs, node.inputs
        if node.kind in ("gt", "ge"):
            small, large = large, small
        if noise := self.noise(small, output.size, families.UNIFORM):
            p = large
        elif noise := self.noise(large, output.size, families.UNIFORM):
            p = self.apply("sub", lax.sub, constant(1, small.dtype), small)
        else:
            return False
        return self.draw(
            families.BERNOULLI, [self.broadcast(p, output.shape)], node, noise
        )

    def categorical(self, node: Node) -> bool:
        """`argmax(gumbel + logits)`."""
        (scores,), (axis,) = node.inputs, node.params["axes"]
        total = self.makers.get(scores)
        if total is None or total.kind != "add" or self.readers[scores] > 1:
            return False
        for gumbel, logits in (total.inputs, total.inputs[::-1]):
            if noise := self.noise(gumbel, scores.size, families.GUMBEL):
                order = sorted(range(len(scores.shape)), key=lambda i: i == axis)
                logits = self.transpose(
                    self.broadcast(logits, scores.shape), tuple(order)
                )
                return self.draw(families.CATEGORICAL, [logits], node, noise)
        return False


_RULES = {
    **dict.fromkeys(("ge", "gt", "le", "lt"), _Rewriter.bernoulli),
    "argmax": _Rewriter.categorical,
}


def rewrite(graph: Graph) -> Graph:
    rewriter = _Rewriter(graph)
    for node in graph.nodes:
        rewriter.line = node.line
        if node.kind == "loop":
            node.params["body"] = rewrite(node.params["body"])
        if node.kind not in _RULES or not _RULES[node.kind](rewriter, node):
            rewriter.append(node)
    return prune(Graph(graph.inputs, rewriter.nodes, graph.outputs))
