"""A plan, and its steps: each accounts for some of the outputs."""

import abc
import functools
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from .._numerics.selecting import where
from .._numerics.statistics import finite_or
from .._program.graph import Node
from .._status import Likelihood
from .._types import Count
from .dependence import FED, HIDDEN, PAST, THETA, Groups, table_of
from .events import Case, Event, Switch, both, choose, jointly, negated, slack
from .routes import Kind, Route, Stop, real
from .scoring import Score, masked, probability, score
from .sweep import Links, Part, Sweep, pick
from .values import Values

STACKED = 16  # About how many cases a wrap or a search for roots holds at once.
_PADDING = 4  # A table of groups may have this many cells for each term.


def _at(values: Any, index: np.ndarray) -> Any:
    return pick(values, index) if np.ndim(values) else values


class Data(NamedTuple):
    """The flat outputs of one observation, or of one step of a loop.

    Attributes:
        used: False where a value is missing.
        counted: Whether a term that does not depend on θ is part of the evidence.
        log_slope: That of the maps which were undone outside a loop.
        margin: The rounding error that undoing them may have left.
    """

    value: Array
    used: Switch = True
    counted: Switch = True
    log_slope: Any = 0.0
    possible: Switch = True
    margin: Any = 0.0

    def at(self, index: np.ndarray) -> "Data":
        return Data(*(_at(each, index) for each in self))

    def event(self) -> Event:
        return Event.at(
            self.value,
            log_slope=self.log_slope,
            possible=self.possible,
            margin=self.margin,
        )


class Effort(NamedTuple):
    """How much to spend on a random estimate. `limit` bounds `draws`."""

    key: PRNGKeyArray
    draws: Count | None = None
    limit: int = 0
    reversible: bool = False  # Whether reverse mode must be able to differentiate it.


@dataclass
class Run:
    """One evaluation of a plan."""

    values: Values
    data: Data
    effort: Effort
    earlier: dict["Term", tuple[list[Case], Score]] = field(default_factory=dict)


class Step(abc.ABC):
    """`at` holds the positions of its outputs, and `flags` what its terms depend on."""

    at: np.ndarray
    flags: int
    method = Likelihood.CLOSED_FORM

    @property
    def footprint(self) -> int:
        """About how many elements it needs at once."""
        return len(self.at)

    @property
    def bounded(self) -> bool:
        """Whether its density has edges."""
        return False

    @property
    def has_density(self) -> bool:
        """Whether any of its terms can be a density, and not a probability."""
        return True

    @property
    def may_fall_short(self) -> bool:
        """Whether some values make it leave terms out, or read what is not known."""
        return bool(self.flags & (FED | PAST))

    @property
    def is_marginal(self) -> bool:
        """Whether each term is the density of its own outputs, whatever the rest are."""
        return not self.flags & FED

    @property
    def terms(self) -> np.ndarray:
        """For each of its outputs, the term that covers it."""
        return np.arange(len(self.at))

    @abc.abstractmethod
    def run(self, run: Run) -> Score:
        """Its terms of the log likelihood. It also tells `run.values` what it learns."""

    @abc.abstractmethod
    def label(self, labels: Sweep, groups: Groups) -> np.ndarray:
        """For each of its terms, the label of the hidden draws that the term reads."""

    @abc.abstractmethod
    def accounts(self) -> list[tuple[np.ndarray, str]]:
        """What accounts for which outputs, in words."""


def joined(
    labels: Sweep, groups: Groups, parts: tuple[Part, ...], size: int
) -> np.ndarray:
    found = (labels.read(part) for part in parts)
    return functools.reduce(groups.join, found, np.zeros(size, int))


def label_route(labels: Sweep, groups: Groups, route: Route, size: int) -> np.ndarray:
    found = joined(labels, groups, route.reads, size)
    above = np.zeros(size, int)
    for part, operands in route.learned:
        above = groups.join(above, joined(labels, groups, operands, size))
        labels.learn(part, above)
    return found


def by_group(log: Array, groups: np.ndarray, count: int) -> Array:
    """The sum of each group's terms."""
    table = table_of(groups, count)
    if table.size > _PADDING * (len(groups) + count):
        return jax.ops.segment_sum(log, groups, count)
    cells = pick(log, np.maximum(table, 0).ravel()).reshape(table.shape)
    return (cells if (table >= 0).all() else where(table >= 0, cells, 0)).sum(
        1, log.dtype
    )


def name_of(node: Node) -> str:
    return f"the {node.params['family'].name} draw at {node.line}"


@dataclass(eq=False)
class Term(Step):
    """Outputs with draws of their own, or with those of `earlier`, as a flag has."""

    at: np.ndarray
    route: Route
    flags: int
    earlier: "Term | None" = None
    shared: bool = False

    def run(self, run: Run) -> Score:
        data, values, size = run.data.at(self.at), run.values, len(self.at)
        values.used = data.used
        cases = self.route.cases(values, data.event())
        if (self.shared or self.earlier) and data.used is not True:
            cases = [
                *jointly(cases, [Case(possible=data.used)]),
                Case(possible=~data.used),
            ]
        before = None
        if self.earlier:
            earlier, before = run.earlier[self.earlier]
            cases = jointly(earlier, cases)
        found = score(cases, size, values)
        run.earlier[self] = cases, found
        if before is not None:
            log = where(before.log > -jnp.inf, found.log - before.log, -jnp.inf)
            dimension = found.dimension - before.dimension
            found = Score(log, dimension, jnp.full(size, jnp.inf), found.truncated)
        if not self.flags & (THETA | HIDDEN | (FED | PAST) * values.filling):
            # A covariate is conditioned on, even if the simulator would not draw it.
            return masked(
                found, both(both(data.used, data.counted), found.log > -jnp.inf)
            )
        if data.used is not True and (width := self._row_width()):
            rows = data.used.reshape(-1, width)
            partial = rows.any(axis=1) & ~rows.all(axis=1)
            found = masked(found, jnp.repeat(rows.all(axis=1), width))
            return found._replace(truncated=partial)
        return masked(found, data.used)

    @property
    def footprint(self) -> int:
        return len(self.at) * (STACKED if self.route.stacked else 1)

    @property
    def bounded(self) -> bool:
        return self.route.bounded

    @property
    def has_density(self) -> bool:
        return Kind.DENSITY in self.route.kind

    @property
    def may_fall_short(self) -> bool:
        return super().may_fall_short or self.route.stacked or not self.is_marginal

    @property
    def is_marginal(self) -> bool:
        return super().is_marginal and not (self.earlier or self._row_width())

    def _row_width(self) -> int:
        nodes = (site.node for site in self.route.sites if site.node)
        joint = [x.outputs[0].shape[-1] for x in nodes if x.params["family"].event]
        return max(joint, default=0)

    def label(self, labels: Sweep, groups: Groups) -> np.ndarray:
        found = label_route(labels, groups, self.route, len(self.at))
        if self.earlier:
            found = groups.join(found, self.earlier.label(labels.copy(), groups))
        if width := self._row_width():
            found = groups.reduce(found.reshape(-1, width), (1,)).repeat(width)
        return found

    def accounts(self) -> list[tuple[np.ndarray, str]]:
        names = dict.fromkeys(name_of(x.node) for x in self.route.sites if x.node)
        text = " and ".join(names) or "the order of two draws"
        if not self.flags & (THETA | HIDDEN):
            text += ", which does not depend on θ"
        return [(self.at, text)]


@dataclass(eq=False)
class Match(Step):
    """Whole numbers that θ and the other draws decide: each is right or impossible."""

    at: np.ndarray
    part: Part
    flags: int

    def run(self, run: Run) -> Score:
        data = run.data.at(self.at)
        right = data.event().holds(real(run.values, self.part))
        return probability(choose(data.used, where(right, 0.0, -jnp.inf), 0))

    @property
    def has_density(self) -> bool:
        return False

    def label(self, labels: Sweep, groups: Groups) -> np.ndarray:
        return labels.read(self.part)

    def accounts(self) -> list[tuple[np.ndarray, str]]:
        return [(self.at, "no draw of its own: it must match exactly")]


@dataclass(eq=False)
class Given(Step):
    """Outputs that say nothing about θ. Later code reads their observed values."""

    at: np.ndarray
    parts: tuple[Part, ...] = ()
    flags: int = 0

    def run(self, run: Run) -> Score:
        data = run.data.at(self.at)
        run.values.used = data.used
        for part in self.parts:
            run.values.observe(part, data.value)
        return probability(jnp.zeros(1))

    @property
    def has_density(self) -> bool:
        return False

    @property
    def terms(self) -> np.ndarray:
        return np.zeros(len(self.at), int)

    def label(self, labels: Sweep, groups: Groups) -> np.ndarray:
        for part in self.parts:
            labels.learn(part, np.zeros(len(self.at), int))
        return np.zeros(1, int)

    def accounts(self) -> list[tuple[np.ndarray, str]]:
        return [(self.at, "nothing that depends on θ: it is conditioned on")]


@dataclass(eq=False)
class Plan:
    """How to evaluate the likelihood of a graph's outputs, given its hidden draws.

    Attributes:
        hidden: For each node with hidden draws, which elements those are.
        reads: The flags of all that the steps read.
        facts: The flags of every array, once all the steps are done.
        first_stop: Why the first output that needed hidden draws did.
    """

    links: Links
    steps: list[Step]
    hidden: dict[Node, np.ndarray]
    reads: int
    facts: Sweep
    first_stop: Stop | None = None

    @property
    def is_mixed(self) -> bool:
        """Whether a hidden draw can decide between a point mass and a density."""
        return any(step.flags & HIDDEN and step.has_density for step in self.steps)

    def accounts(self) -> list[tuple[np.ndarray, str]]:
        return [account for step in self.steps for account in step.accounts()]


def handed_over(run: Run, at: np.ndarray, route: Route) -> Data:
    """The data as they are at the end of a route that leads to a loop or a block.

    A value that the route wipes out, as a factor of zero does, counts as missing.
    """
    data, size = run.data.at(at), len(at)
    run.values.used = data.used
    case, *masses = route.cases(run.values, data.event())
    (event,) = case.events.values()
    used, possible = data.used, both(case.possible, event.possible)
    for mass in masses:
        wiped = both(mass.possible, mass.log_weight > -np.inf)
        used, possible = (
            both(used, negated(wiped)),
            both(possible, negated(mass.possible)),
        )
    error = (data.margin + slack(data.value)) * jnp.exp(
        event.log_slope - data.log_slope
    )
    margin = jax.lax.stop_gradient(finite_or(error, 0))
    value, log_slope, possible, margin = (
        jnp.broadcast_to(x, (size,))
        for x in (event.low, event.log_slope, possible, margin)
    )
    return Data(value, used, data.counted, log_slope, possible, margin)


def concatenated(pieces: list[Data]) -> Data:
    def field(values: tuple) -> Any:
        if all(x is True for x in values):
            return True
        pairs = zip(values, pieces, strict=True)
        return jnp.concatenate([jnp.broadcast_to(x, p.value.shape) for x, p in pairs])

    return Data(*map(field, zip(*pieces, strict=True)))
