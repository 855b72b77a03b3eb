"""Read observations in the forms that people hold them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import PyTree

from .._backend.execution import is_tracing
from .._errors import DataError
from .._status import FAILURES, Failure


def _with_nan_for_missing(value: Any) -> np.ndarray:
    if hasattr(value, "isna"):  # pandas has missing values of its own.
        return np.where(value.isna(), np.nan, value.to_numpy(object))
    if isinstance(value, np.ma.MaskedArray):
        return np.ma.filled(value.astype(float), np.nan)
    return np.asarray(value)


def _numbers(value: Any) -> Any:
    """One array of floats."""
    if isinstance(value, jax.Array) and not jnp.iscomplexobj(value):
        return jnp.asarray(value, float)
    if any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(value)):
        return jnp.asarray(value, float)
    try:
        array = _with_nan_for_missing(value)
        textual = array.dtype == object and any(isinstance(x, str) for x in array.flat)
        if array.dtype.kind not in "biufO" or textual:
            raise TypeError(f"found values such as {array.flat[0]!r}")
        with np.errstate(over="ignore"):
            return array.astype(jnp.result_type(float))
    except (TypeError, ValueError, IndexError) as error:
        raise DataError(
            "The observations must be real and numeric, with rows of equal length "
            f"({str(error)[:120]}). Convert or drop the other values."
        ) from None


def _match_structure(observed: Any, shapes: PyTree) -> list:
    structure = jax.tree.structure(shapes)
    if isinstance(shapes, dict) and hasattr(observed, "to_dict"):
        observed = dict(observed.items())
    if isinstance(shapes, tuple) and type(observed) is list:
        observed = (
            observed if observed and type(observed[0]) is tuple else tuple(observed)
        )
    try:
        return structure.flatten_up_to(observed)
    except (TypeError, ValueError):
        pass
    try:  # A list with one PyTree for each observation.
        rows = [structure.flatten_up_to(row) for row in observed]
        return [[row[index] for row in rows] for index in range(structure.num_leaves)]
    except (TypeError, ValueError):
        raise DataError(
            "The observations must have the structure of the simulator's output, which "
            f"has shapes {jax.tree.map(lambda leaf: leaf.shape, shapes)}, but are a "
            f"{type(observed).__name__} with a different structure."
        ) from None


def _with_observation_axis(array: Any, shape: tuple[int, ...], name: str) -> Any:
    if array.size == 0:
        raise DataError(f"The observations{name} are empty. Give at least one.")
    if array.shape == shape:
        return array[None]
    if array.shape[1:] == shape:
        return array
    if array.shape == (*shape, 1):
        return array.reshape(1, *shape)
    if shape in ((), (1,)) and array.shape[1:] in ((), (1,)):
        return array.reshape(-1, *shape)
    transposed = shape in (array.shape[:-1], array.shape[::-1], array.shape[::-1][1:])
    transposed = array.ndim > 1 and (transposed or (not shape and len(array) == 1))
    raise DataError(
        f"The observations{name} have shape {array.shape}, but one output has shape "
        f"{shape}. Give that shape, or one more leading axis for independent "
        "observations; separate data sets go through jax.vmap."
        + (" They look transposed." if transposed else "")
    )


def read_observations(observed: Any, shapes: PyTree, allow_missing: bool) -> PyTree:
    """Arrays shaped like `shapes`, with a leading axis of observations."""
    if observed is None:
        raise DataError("There are no observations: `observed` is None.")
    paths, structure = jax.tree.flatten_with_path(shapes)
    arrays = [
        _with_observation_axis(_numbers(value), leaf.shape, jax.tree_util.keystr(path))
        for value, (path, leaf) in zip(
            _match_structure(observed, shapes), paths, strict=True
        )
    ]
    if len(counts := {len(array) for array in arrays}) > 1:
        raise DataError(
            f"The parts of the data hold different numbers of observations: {counts}. "
            "Pad the shorter with NaN and pass allow_missing=True."
        )
    if not is_tracing():
        for array in map(np.asarray, arrays):
            if (np.isinf(array) if allow_missing else ~np.isfinite(array)).any():
                raise DataError(FAILURES[Failure.NON_FINITE_DATA])
    return structure.unflatten(arrays)
