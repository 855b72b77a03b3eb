"""Trace a simulator to the jaxpr that its density is derived from. No call is inlined."""

from collections.abc import Callable
from dataclasses import dataclass

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import Jaxpr
from jaxtyping import PyTree

from .._backend.keys import example_key
from .compat import concrete, opened, type_of, with_inputs
from .indexing import is_mask


@dataclass(eq=False, repr=False)
class Code:
    """A jaxpr whose inputs are the closed-over arrays, the parameters and a key.

    Attributes:
        known: For each closed-over array, its value if that is part of the model's
            structure, as an index or a mask is. Otherwise `None`.
    """

    jaxpr: Jaxpr
    known: list[np.ndarray | None]


class Trace(eqx.Module):
    """A function of parameters and a key, and the closed-over arrays that are not `known`."""

    arrays: list
    code: Code = eqx.field(static=True, repr=False)

    def inputs(self, parameters: PyTree) -> list:
        """The arrays that the code reads, apart from the key."""
        return [*self.arrays, *jax.tree.leaves(parameters)]


def trace_simulator(fn: Callable, *parameters: PyTree) -> Trace:
    """Trace `fn(*parameters, key)`."""
    traced = jax.make_jaxpr(lambda *arguments: fn(*arguments))
    jaxpr, values = opened(traced(*parameters, example_key()))
    known, arrays = [], []
    for variable, value in zip(jaxpr.constvars, values, strict=True):
        dtype = type_of(variable)[1]
        structural = dtype.kind in "biu" or is_mask(value)
        known.append(concrete(variable, value) if structural else None)
        if known[-1] is None:
            is_jax = isinstance(value, jax.Array)
            arrays.append(value if is_jax else np.asarray(value, dtype))
    # As arguments, so that the jaxpr holds on to no tracer.
    return Trace(arrays, Code(with_inputs(jaxpr, jaxpr.constvars), known))
