"""Go back from an output, one rule at a time, to the draws that account for it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._program.graph import ELEMENTWISE, Node, Var
from .dependence import CURVED, LATENT, OPEN, THETA, draws_of, union
from .events import Case, Event, Site
from .routes import ADD_NOISE, Blocked, Kind, Query, Route, Split, Stop
from .sweep import Links, Part, Sweep, sources

Rule = Callable[["Walk", Node, Query], Route]

_ON_THE_WHOLE_LINE = ("normal", "Student t", "cauchy", "laplace", "logistic", "gumbel")


class Repeated(Stop):
    """One draw would account for several elements. `first` marks one of each."""

    def __init__(self, node: Node, first: np.ndarray):
        reason = "one draw feeds several outputs"
        super().__init__(node, reason, "Give each output noise of its own")
        self.first = first


@dataclass
class Walk:
    """What a rule may ask.

    Attributes:
        switches: Whether to sum over a random switch in place, or leave it to be hidden.
        normal: Whether to stop at the first affine map of normal draws.
        ends: Other arrays at which to stop.
    """

    links: Links
    facts: Sweep
    rules: dict[str, Rule]
    switches: bool = True
    normal: bool = False
    ends: frozenset[Var] = frozenset()

    def flags(self, *parts: Part) -> int:
        return union(np.array([union(self.facts.read(part)) for part in parts], int))

    def is_open(self, part: Part) -> bool:
        """Whether the elements depend on an open draw. They must all agree."""
        found = self.facts.read(part) & OPEN > 0
        if found.any() and not found.all():
            raise Split(found)
        return bool(found[0])

    def operands(self, node: Node, query: Query) -> tuple[list[Part], list[int]]:
        """An elementwise node's operands, and the positions of the open ones."""
        parts = [query.operand(node, i) for i in range(len(node.inputs))]
        return parts, [i for i, part in enumerate(parts) if self.is_open(part)]

    def blocked(self, node: Node, parts: list[Part], random: list[int]) -> Blocked:
        """Keep one open operand, the one with the least behind it first."""
        sizes = {i: len(self.links.ancestors([parts[i].var])) for i in random}
        kept = sorted(random, key=lambda i: (sizes[i], -i))
        return Blocked(node, [[parts[i] for i in random if i != k] for k in kept])

    def require_fixed(self, node: Node, *parts: Part) -> None:
        """A point mass that moves has no density to compare between parameters."""
        if self.flags(*parts) & (THETA | LATENT):
            raise Stop(
                node,
                "a point mass lies at a value that depends on θ or on a hidden draw",
                "Use a fixed limit, or add noise to the result",
            )

    def __call__(self, query: Query) -> Route:
        route = self._back(query)
        if not query.known:
            return route

        def cases(values: Any, event: Event) -> list[Case]:
            values.observe(query.part, event.low)
            return route.cases(values, event)

        learned = (query.part, query.above), *route.learned
        return route.but(cases=cases, learned=learned)

    def _back(self, query: Query) -> Route:
        part, node = query.part, self.links.maker.get(query.part.var)
        if part.var in self.ends and query.known:
            return _handover(part)
        if self.normal and query.known:
            curved = self.facts.read(part) & CURVED > 0
            if not curved.any():
                return _handover(part)
        if node is None:
            raise Stop(None, "a loop's state is not affine in its draws", ADD_NOISE)
        if (moved := sources(node)) is not None:
            which, index = (x[part.index] for x in moved[node.outputs.index(part.var)])
            if (which != which[0]).any():
                raise Split(which)
            return self(query.to(Part(node.inputs[which[0]], index)))
        if node.kind == "draw":
            return self._draw(node, query)
        if node.kind == "opaque":
            raise Stop(node, node.params["reason"], node.params["remedy"])
        if node.kind == "loop" and draws_of(node):
            if not query.known:
                reason = (
                    "the loop's state is seen only through a step that loses its value"
                )
                raise Stop(node, reason, ADD_NOISE)
            return _handover(part)
        if node.kind in self.rules:
            return self.rules[node.kind](self, node, query)
        if node.kind in ELEMENTWISE:
            parts, random = self.operands(node, query)
            if len(random) > 1:
                raise self.blocked(node, parts, random)
        raise irreversible(node)

    def _draw(self, node: Node, query: Query) -> Route:
        family, index = node.params["family"], query.part.index
        if not (first := query.part.firsts).all():
            raise Repeated(node, first)
        reads = []
        for var in node.inputs:
            width = var.size // node.outputs[0].size
            reads += [Part(var, width * index + column) for column in range(width)]
        if random := [part for part in reads if self.is_open(part)]:
            raise Blocked(node, [random])
        if family.event:
            width = node.outputs[0].shape[-1]
            rows = np.repeat(index[::width] // width, width)[: len(index)]
            whole = (index == rows * width + np.arange(len(index)) % width).all()
            moving = self.flags(*query.above) & (THETA | LATENT)
            if not (whole and len(index) % width == 0 and query.known) or moving:
                reason = f"only part or a function of a {family.name} draw is returned"
                raise Stop(node, reason, "Return the whole draw as it is")
        if not query.point and not family.has_cdf:
            raise Stop(
                node, f"the tails of a {family.name} draw are unknown", ADD_NOISE
            )
        site = Site.of(node, index)
        return Route(
            lambda _, event: [Case({site: event})],
            Kind.WHOLE if family.discrete else Kind.CONTINUOUS,
            (site,),
            tuple(reads),
            lossless=query.known,
            bounded=not family.discrete and family.name not in _ON_THE_WHOLE_LINE,
        )


def irreversible(node: Node) -> Stop:
    name = node.params.get("name", node.kind)
    return Stop(node, f"`{name}` of random values cannot be undone", ADD_NOISE)


def _handover(part: Part) -> Route:
    site = Site.of(None, part.index)
    return Route(
        lambda _, event: [Case({site: event})],
        Kind.CONTINUOUS,
        lossless=True,
        handover=part,
    )
