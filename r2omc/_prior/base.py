"""What a prior must provide, and its unconstrained coordinates."""

import abc
from collections.abc import Callable
from itertools import accumulate
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import wadler_lindig as wl
from jax.tree_util import PyTreeDef
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from .._backend.modules import shown_as
from .._numerics.selecting import where
from .._types import Flag, Position, Scalar
from .composition import PriorDistribution
from .support import INTEGER, AbstractSupport, is_support

_JITTER_STREAM = 2**31 - 1  # Beyond the length of any split.
_CELL = 0.999  # Just short of one, so that no draw is rounded into the next cell.


class AbstractPrior(eqx.Module):
    """A distribution over a PyTree of parameters.

    Example:
        ```python
        class Exponential(r2omc.AbstractPrior):
            def sample(self, key):
                return jr.exponential(key, (2,))

            def log_prob(self, theta):
                return jax.scipy.stats.expon.logpdf(theta).sum()

            def support(self):
                return r2omc.Interval((2,), low=0.0)
        ```
    """

    @abc.abstractmethod
    def sample(self, key: PRNGKeyArray) -> PyTree:
        """One draw."""

    @abc.abstractmethod
    def log_prob(self, theta: PyTree) -> Scalar:
        """The normalised log density of one draw, and -inf outside the support.

        For integers it is the log probability.
        """

    @abc.abstractmethod
    def support(self) -> PyTree:
        """An `Interval`, a `Simplex` or `Integers` in the place of each array of a draw."""

    def is_valid(self) -> Flag:
        """Whether the distribution's own parameters are in range."""
        return jnp.array(True)

    def constrain(self, position: Position) -> PyTree:
        """The parameters at a flat vector of unconstrained coordinates."""
        return Bijector(self.support()).constrain(position)[0]

    def unconstrain(self, theta: PyTree) -> Position:
        """The inverse of `constrain`."""
        return Bijector(self.support()).unconstrain(theta)


class AbstractForeignPrior(AbstractPrior):
    """Another library's distribution, held as a flat list of leaves.

    distrax changes its PyTree structure when a leaf is replaced by a flag, which would
    break `eqx.partition`, `eqx.tree_at` and `eqx.filter_grad` on the pipeline. A leaf
    that has a name is also an attribute, such as `loc`.
    """

    leaves: list
    structure: PyTreeDef = eqx.field(static=True, repr=False)  # pyright: ignore[reportInvalidTypeForm]

    def __getattr__(self, name: str) -> PyTree:
        if name.startswith("_") or name in ("leaves", "structure"):
            raise AttributeError(name)
        if name in (named := self._named()):
            return named[name]
        reason = (
            f"Its arrays are {', '.join(named)}"
            if named
            else "It keeps values that were computed from its arguments, so they have no "
            "names. To change or differentiate one, build a new distribution from it and "
            "put that in with eqx.tree_at"
        )
        raise AttributeError(f"The prior {self._kind()} has no `{name}`. {reason}.")

    def __pdoc__(self, **options: Any) -> wl.AbstractDoc:
        fields = self._named() or {"leaves": self.leaves}
        return shown_as(self._kind(), fields, **options)

    def _kind(self) -> str:
        return self.structure.node_data()[0].__name__  # pyright: ignore[reportOptionalSubscript]

    def _named(self) -> dict[str, PyTree]:
        return dict(zip(getattr(self.leaves, "_names", ()), self.leaves, strict=False))

    @abc.abstractmethod
    def composed(self) -> PriorDistribution:
        """The distribution's support and density."""

    def log_prob(self, theta: ArrayLike | list) -> Scalar:
        composed, theta = self.composed(), jnp.asarray(theta, float)
        return within(
            composed.support, theta, composed.log_prob(as_held(composed.support, theta))
        )

    def support(self) -> AbstractSupport:
        return self.composed().support


class Bijector(eqx.Module):
    """A PyTree of supports, seen as one flat vector of unconstrained coordinates."""

    supports: PyTree

    @property
    def parts(self) -> list[AbstractSupport]:
        return jax.tree.leaves(self.supports, is_leaf=is_support)

    @property
    def size(self) -> int:
        return sum(part.size for part in self.parts)

    @property
    def is_discrete(self) -> bool:
        """Whether any parameter is an integer."""
        return any(part.kind == INTEGER for part in self.parts)

    def _each(self, fn: Callable, *vectors: Position) -> list:
        ends = list(accumulate(part.size for part in self.parts))
        return [
            fn(part, *(vector[end - part.size : end] for vector in vectors))
            for part, end in zip(self.parts, ends, strict=True)
        ]

    def constrain(self, position: Position) -> tuple[PyTree, Scalar]:
        values, log_dets = zip(
            *self._each(lambda part, x: part.constrain(x), position), strict=True
        )
        structure = jax.tree.structure(self.supports, is_leaf=is_support)
        return jax.tree.unflatten(structure, values), jnp.stack(log_dets).sum()

    def unconstrain(self, theta: PyTree) -> Position:
        pairs = zip(self.parts, jax.tree.leaves(theta), strict=True)
        return jnp.concatenate(
            [part.unconstrain(jnp.asarray(value, float)) for part, value in pairs]
        )

    def locate(self, theta: PyTree, key: PRNGKeyArray) -> Position:
        """The position of a draw. An integer lies anywhere in its cell."""
        values = [jnp.asarray(value, float) for value in jax.tree.leaves(theta)]
        for index, part in enumerate(self.parts):
            if part.kind == INTEGER:
                # Folded twice, to share no bits with a split of the key that drew θ.
                own = jr.fold_in(jr.fold_in(key, _JITTER_STREAM), index)
                values[index] += _CELL * (jr.uniform(own, part.shape) - 0.5)
        return self.unconstrain(values)

    def advance(self, position: Position, step: Position) -> Position:
        return jnp.concatenate(
            self._each(lambda part, x, dx: part.advance(x, dx), position, step)
        )

    def gaps(self, position: Position) -> Float[Array, "2 params"]:
        return jnp.hstack(self._each(lambda part, x: part.gaps(x), position))


def as_held(support: AbstractSupport, value: Array) -> Array:
    """The value in the type that `constrain` gives it."""
    return value.astype(int) if support.kind == INTEGER else value


def within(support: AbstractSupport, value: Array, log_prob: Array) -> Scalar:
    """Total an elementwise log density, which may be NaN outside the support."""
    total = log_prob.sum()
    return where(support.contains(value) & ~jnp.isnan(total), total, -jnp.inf)
