"""Values that are affine in normal draws, v = m + J u, are normal with covariance J Jᵀ."""

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import jax.scipy.linalg as jsl
import numpy as np
from jaxtyping import Array, Float

from .._numerics.linalg import SMALL, outer_sums
from .._numerics.selecting import where
from .._program.graph import Node
from .._status import Likelihood
from .dependence import OPEN, Groups, ranks_within, table_of
from .events import Score, both
from .routes import ADD_NOISE, Route, Stop, real
from .steps import Run, Step, concatenated, handed_over, label_route, masked, name_of
from .sweep import Links, Part, Sweep, pick

_LOG_TAU = math.log(2 * math.pi)
_LEAST_PIVOT = 4  # In floating-point steps of the variance: below this it is singular.

Matrix = Float[Array, "n n"]
Vector = Float[Array, " n"]


def _log_normal(square: Array, variance: Array, whole: Array) -> Array:
    log = -0.5 * (square + jnp.log(variance) + _LOG_TAU)
    sound = variance > _LEAST_PIVOT * jnp.finfo(variance.dtype).eps * whole
    return where(sound & (log < jnp.inf), log, -jnp.inf)


def condition(
    mean: Vector, covariance: Matrix, values: Array, used: Array
) -> tuple[Array, Array, Vector, Matrix]:
    """Observe the first elements of a normal vector, one after another.

    Returns their log densities and squared residuals, and the new mean and covariance.
    """
    whole = jnp.diagonal(covariance)

    def observe(state: tuple, i: int | Array) -> tuple[tuple, tuple]:
        mean, covariance = state
        row, gap = covariance[i], where(used[i], values[i] - mean[i], 0)
        variance = where(used[i], row[i], 1)
        gain = where(used[i], row / variance, 0)
        square = gap**2 / variance
        log = where(used[i], _log_normal(square, variance, whole[i]), 0)
        return (mean + gain * gap, covariance - jnp.outer(gain, row)), (log, square)

    if len(values) > SMALL:
        state, found = jax.lax.scan(
            observe, (mean, covariance), jnp.arange(len(values))
        )
        return found[0], found[1], state[0], state[1]
    state, rows = (mean, covariance), []
    for i in range(len(values)):
        state, row = observe(state, i)
        rows.append(row)
    logs, squares = (jnp.stack(x) for x in zip(*rows, strict=True))
    return logs, squares, state[0], state[1]


def _density(
    rows: Float[Array, "n m"], gaps: Vector, used: Array
) -> tuple[Array, Array]:
    """The terms of log N(gaps; 0, rows rowsᵀ), and the squared residuals."""
    scale = jax.lax.stop_gradient(jnp.abs(rows).max(axis=1))
    scale = where(used & (scale > 0), scale, 1)  # Units must not overflow a square.
    rows, gaps = (
        where(used[:, None], rows / scale[:, None], 0),
        where(used, gaps / scale, 0),
    )
    covariance = outer_sums(rows, rows) + jnp.diag(~used)
    if len(gaps) <= SMALL:
        logs, squares, _, _ = condition(jnp.zeros_like(gaps), covariance, gaps, used)
    else:
        factor = jax.lax.linalg.cholesky(covariance, symmetrize_input=False)
        squares = jsl.solve_triangular(factor, gaps, lower=True) ** 2
        logs = _log_normal(squares, jnp.diagonal(factor) ** 2, jnp.diagonal(covariance))
    return logs - jnp.log(scale), squares


@dataclass(eq=False)
class Block(Step):
    """Outputs that share normal draws. Each group of them is independent of the rest.

    Attributes:
        draws: The draws' elements, and the place of each within its group.
        table: A row for each group, of its outputs.
    """

    pieces: list[tuple[np.ndarray, Route]]
    draws: list[tuple[Node, Part, np.ndarray]]
    table: np.ndarray
    flags: int
    method = Likelihood.NORMAL_MARGINAL

    def __post_init__(self) -> None:
        self.at = np.concatenate([at for at, _ in self.pieces])
        self.ends = [route.handover for _, route in self.pieces if route.handover]
        self.width = max(int(slots.max()) for _, _, slots in self.draws) + 1

    @classmethod
    def of(
        cls,
        links: Links,
        facts: Sweep,
        pieces: list[tuple[np.ndarray, Route]],
        draws: dict[Node, np.ndarray],
        flags: int,
    ) -> "Block":
        groups, own = Groups(), {}
        for node, mask in draws.items():
            own[node] = np.zeros(len(mask), int)
            own[node][mask] = groups.new(int(mask.sum()))

        def label(node: Node, inputs: list) -> list:
            if node in own:
                return [own[node].reshape(node.outputs[0].shape)]
            pairs = zip(node.outputs, groups.spread(node, inputs), strict=True)
            return [np.asarray(x * (facts[var] & OPEN > 0)) for var, x in pairs]

        closed = {var: np.zeros(var.shape, int) for var in facts.fixed}
        labels = Sweep(links, closed, label, lambda var: np.zeros(var.shape, int))
        ends = np.concatenate(
            [labels.read(r.handover) for _, r in pieces if r.handover]
        )
        group = groups.resolve()
        names, of_output = np.unique(group[ends], return_inverse=True)
        of_draw = np.concatenate(
            [group[own[node][mask]] for node, mask in draws.items()]
        )
        supply = np.bincount(of_draw, minlength=group.max() + 1)[names]
        if (np.bincount(of_output) > supply).any():
            reason = "there are more outputs than draws behind them"
            raise Stop(next(iter(draws)), reason, ADD_NOISE)
        stops = np.cumsum([mask.sum() for mask in draws.values()])[:-1]
        slots = np.split(ranks_within(of_draw), stops)
        parts = [
            (node, Part(node.outputs[0], np.flatnonzero(mask)), each)
            for (node, mask), each in zip(draws.items(), slots, strict=True)
        ]
        return cls(pieces, parts, table_of(of_output, len(names)), flags)

    @property
    def cost(self) -> int:
        """The multiplications in one evaluation, if that is more than linear in size."""
        count, size = self.table.shape
        return count * size**2 * (self.width + size // 3) * (size > SMALL)

    @property
    def footprint(self) -> int:
        return self.table.size * self.width

    def run(self, run: Run) -> Score:
        before = run.values.rolled()

        def affine(u: Array) -> Array:
            values = before.rolled()
            for _, part, slots in self.draws:
                values.learn(part, pick(u, slots).astype(part.var.dtype))
            return jnp.concatenate([real(values, end) for end in self.ends])

        mean, slope = jax.linearize(affine, jnp.zeros(self.width))
        rows = jax.vmap(slope, out_axes=1)(jnp.eye(self.width))
        data = concatenated([handed_over(run, at, route) for at, route in self.pieces])
        index, shape = np.maximum(self.table, 0).ravel(), self.table.shape
        data = data.at(index)
        used = jnp.asarray(both(data.used, self.table.ravel() >= 0))
        logs, squares = jax.vmap(_density)(
            pick(rows, index).reshape(*shape, -1),
            (data.value - pick(mean, index)).reshape(shape),
            used.reshape(shape),
        )
        log = logs.ravel() + data.log_slope
        log = where(both(data.possible, log < jnp.inf), log, -jnp.inf)
        found = masked(Score(log, squares.ravel(), jnp.zeros_like(used)), used)
        return found._replace(log=found.log.reshape(shape).sum(axis=1))

    def label(self, labels: Sweep, groups: Groups) -> np.ndarray:
        behind = np.concatenate([labels.read(end) for end in self.ends])
        above = [
            label_route(labels, groups, route, len(at)) for at, route in self.pieces
        ]
        each = np.append(groups.join(behind, np.concatenate(above)), 0)
        return groups.reduce(each[self.table], (1,))[:, 0]

    def accounts(self) -> list[tuple[np.ndarray, str]]:
        names = dict.fromkeys(name_of(node) for node, _, _ in self.draws)
        return [(self.at, " and ".join(names) + ", jointly normal")]
