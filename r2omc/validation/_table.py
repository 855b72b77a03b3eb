"""Read arrays and PyTrees of draws as tables with a named column per parameter."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from .._backend.execution import is_tracing
from .._errors import DataError, SettingError
from .._posterior.export import element_names
from .._posterior.posterior import Posterior


class Table(NamedTuple):
    """Values with the parameters along the last axis. A bare array is not `named`."""

    values: Float[np.ndarray, "*leading columns"]
    names: tuple[str, ...]
    named: bool


def require_concrete(name: str) -> None:
    if is_tracing():
        raise SettingError(
            f"`{name}` needs concrete values. Call it outside `jit`, `vmap` and `grad`."
        )


def is_numbers(value: Any) -> bool:
    """A list of numbers, nested or not, stands for an array and not for a PyTree."""
    return isinstance(value, list) and all(map(np.isscalar, jax.tree.leaves(value)))


def _real(value: Any, name: str) -> np.ndarray:
    try:
        return np.asarray(value).astype(float, casting="same_kind")
    except (TypeError, ValueError):
        raise DataError(
            f"`{name}` must be an array of real numbers or a PyTree of them, but holds "
            f"{value!r:.60}."
        ) from None


def read_table(
    tree: Any, name: str, axes: tuple[str, ...], root: str = "theta"
) -> Table:
    """Flatten all but the leading `axes`. `name` is the argument's, for messages."""
    if isinstance(tree, Posterior):
        raise DataError(
            f"`{name}` must be draws, but is a posterior. Pass "
            "posterior.sample(key, count)."
        )
    tree = jax.tree.map(lambda leaf: _real(leaf, name), tree, is_leaf=is_numbers)
    leaves, count = jax.tree.leaves(tree), len(axes)
    if not any(leaf.size for leaf in leaves):
        raise DataError(f"`{name}` is empty. Give at least one value.")
    leading = leaves[0].shape[:count]
    if len(leading) < count or any(leaf.shape[:count] != leading for leaf in leaves):
        raise DataError(
            f"Every array of `{name}` must start with the same axes ({', '.join(axes)})"
            f", but the shapes are {[leaf.shape for leaf in leaves]}."
        )
    columns = [leaf.reshape(*leading, math.prod(leaf.shape[count:])) for leaf in leaves]
    names = element_names(jax.tree.map(lambda leaf: leaf[(0,) * count], tree), root)
    named = not isinstance(tree, np.ndarray)
    return Table(np.concatenate(columns, axis=-1), tuple(names), named)


def shared_names(**tables: Table) -> tuple[str, ...]:
    """The parameters' names. A bare array matches any table of the same width."""
    ours, *others = sorted(tables.values(), key=lambda table: not table.named)
    for other in others:
        differ = other.named and other.names != ours.names
        if differ or len(other.names) != len(ours.names):
            found = " and ".join(
                f"`{name}` has {len(table.names)} ({', '.join(table.names):.60})"
                for name, table in tables.items()
            )
            raise DataError(
                f"The parameters differ: {found}. Give the same parameters in the same "
                "structure, after any leading axes of repetitions or draws."
            )
    return ours.names


def require_finite(values: np.ndarray, name: str) -> None:
    if not np.isfinite(values).all():
        raise DataError(
            f"`{name}` holds NaN or inf. Remove those values, and if they came from a "
            "posterior inside `jit`, check its `ok`."
        )
