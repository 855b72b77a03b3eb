"""The terms in which a rule is written: a question about an array, and its answer."""

import dataclasses
import enum
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._errors import ModelError
from .._program.graph import Node
from .events import Case, Event, Site
from .sweep import Part, Sweep


class Stop(Exception):
    """The likelihood cannot be read, or not in the way that was tried."""

    def __init__(self, node: Node | None, reason: str, remedy: str):
        self.line = "" if node is None else node.line
        self.reason, self.remedy = reason, remedy

    def __str__(self) -> str:
        place = f"{self.line}: " if self.line else ""
        return f"{place}{self.reason}. {self.remedy.removesuffix('.')}."

    def refusal(self) -> ModelError:
        """The error for a caller who asked for the likelihood itself."""
        return ModelError(f"The simulator's likelihood cannot be read. {self}")


class Blocked(Stop):
    """Several draws meet. Each option lists the operands to hide, to leave one."""

    def __init__(self, node: Node, options: list[list[Part]]):
        reason = f"`{node.kind}` mixes draws, and none of them belongs to one output"
        super().__init__(node, reason, ADD_NOISE)
        self.options = options


class Split(Exception):
    """The elements take different routes. Those with one label go together."""

    def __init__(self, labels: np.ndarray):
        self.labels = labels


ADD_NOISE = "Return the values before this step, or add noise to its result"


class Kind(enum.Enum):
    """How a value is distributed."""

    CONTINUOUS = enum.auto()
    WHOLE = enum.auto()
    DISCRETE = enum.auto()  # A map of whole numbers.
    MIXED = enum.auto()  # Continuous, with point masses.


@dataclass(frozen=True)
class Query:
    """Which elements are asked about, and what lies between them and the output.

    Attributes:
        point: Whether the event will be one value.
        known: Whether the observation determines these elements.
        above: The operands that were undone on the way.
    """

    part: Part
    point: bool = True
    known: bool = True
    above: tuple[Part, ...] = ()

    def operand(self, node: Node, position: int) -> Part:
        """The same elements of an elementwise node's operand."""
        var, index = node.inputs[position], self.part.index
        return Part(var, index if var.shape == self.part.var.shape else 0 * index)

    def to(
        self, part: Part, *undone: Part, point: bool = True, known: bool = True
    ) -> "Query":
        point &= self.point
        return Query(part, point, self.known and known and point, self.above + undone)


@dataclass(frozen=True)
class Route:
    """The way from some elements back to their draws.

    Attributes:
        cases: From an event on the elements, to the cases on the draws.
        reads: The known operands on the way.
        learned: The arrays that the observation determines, with the operands needed.
        lossless: Whether it determines the draws.
        bounded: Whether the density can be zero.
        stacked: Whether the cases have leading axes.
        handover: Where the route ends, if that is short of the draws.
    """

    cases: Callable[[Sweep, Event], list[Case]]
    kind: Kind
    sites: tuple[Site, ...] = ()
    reads: tuple[Part, ...] = ()
    learned: tuple[tuple[Part, tuple[Part, ...]], ...] = ()
    lossless: bool = False
    bounded: bool = False
    stacked: bool = False
    handover: Part | None = None

    def but(self, **changes: Any) -> "Route":
        return dataclasses.replace(self, **changes)

    def after(
        self, undo: Callable[..., Event], *reads: Part, **changes: Any
    ) -> "Route":
        """This route, reached by `undo(event, *operands)`."""

        def cases(values: Sweep, event: Event) -> list[Case]:
            return self.cases(values, undo(event, *(real(values, x) for x in reads)))

        return self.but(cases=cases, reads=self.reads + reads, **changes)


def combined(
    cases: Callable[[Sweep, Event], list[Case]],
    kind: Kind,
    routes: list[Route],
    *reads: Part,
) -> Route:
    """A route that branches into several."""
    return Route(
        cases,
        kind,
        sites=tuple(dict.fromkeys(site for route in routes for site in route.sites)),
        reads=(*reads, *(part for route in routes for part in route.reads)),
        bounded=all(route.bounded for route in routes),
        stacked=any(route.stacked for route in routes),
    )


def real(values: Sweep, part: Part) -> Array:
    return jnp.asarray(values.read(part), float)
