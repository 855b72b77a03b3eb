"""A plain function as a PyTree, so that a user's `jit` also sees only its program."""

import functools
import inspect
import operator
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import compress
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import wadler_lindig as wl
from jaxtyping import PyTree

from .._errors import ModelError
from .capture import Closure, as_type, trace
from .interpreter import evaluate
from .pickling import reduced


@dataclass(frozen=True)
class _Original:
    """A function and the arrays that it closed over. All sources count as equal.

    So a cached `jit` may hold the source of another function with the same program.
    `capture` freezes it again, and can be pickled if `fn` can.
    """

    fn: Callable = field(compare=False)
    arrays: list = field(compare=False)
    num_random: int = field(compare=False)
    capture: Callable[[], "FrozenFunction"] = field(compare=False)


class FrozenFunction(eqx.Module):
    """A function, with the arrays that it closed over as leaves.

    Inference runs `closure`. A call runs the function itself, on any shapes and keys.
    """

    closure: Closure
    source: _Original = eqx.field(static=True, repr=False)

    def __call__(self, *arguments: PyTree, **keywords: PyTree) -> PyTree:
        if all(map(operator.is_, self.closure.arrays, self.source.arrays)):
            return self.source.fn(*arguments, **keywords)
        return self.traced_again(*arguments, **keywords)

    def __pdoc__(self, **options: Any) -> wl.AbstractDoc:
        return wl.pdoc(self.source.fn, **options)

    def traced_again(self, *arguments: PyTree, **keywords: PyTree) -> PyTree:
        """Call the function with our leaves in place of the arrays that it closes over."""
        fn = functools.partial(self.source.fn, **keywords)
        num_random = self.source.num_random
        closed, arrays, results = trace(fn, arguments, num_random, afresh=True)
        if list(map(jnp.shape, arrays)) != list(map(jnp.shape, self.closure.arrays)):
            raise ModelError(
                "The function closes over other arrays than when its pipeline was "
                "built. Build a new pipeline from the function itself."
            )
        inputs = [*self.closure.arrays, *jax.tree.leaves(arguments)]
        inputs = list(map(as_type, inputs, closed.in_avals))
        return jax.tree.structure(results).unflatten(evaluate(closed, inputs)[0])

    def for_other_shapes(self, capture: Callable[..., Closure]) -> "FrozenFunction":
        """The same function and leaves, captured in another way."""
        source = self.source
        again = functools.partial(freeze, source.fn, capture, source.num_random)
        closure = capture(lambda *arguments: self.traced_again(*arguments))
        return FrozenFunction(closure, replace(source, capture=again))

    def __reduce__(self) -> tuple:
        return reduced(self, self.source.capture)

    def __copy__(self) -> "FrozenFunction":
        return self

    def __deepcopy__(self, memo: dict) -> "FrozenFunction":
        return self


def is_plain_function(fn: object) -> bool:
    """Whether `fn` has no fields that a user would read or replace."""
    wraps = isinstance(fn, functools.partial) or hasattr(fn, "__wrapped__")
    return jax.tree_util.all_leaves([fn]) and (inspect.isroutine(fn) or wraps)


def freeze(
    fn: Callable, capture: Callable[..., Closure], num_random: int
) -> FrozenFunction:
    """`fn` as it is now, with the closure `capture(fn)`."""
    closure, again = capture(fn), functools.partial(freeze, fn, capture, num_random)
    return FrozenFunction(
        closure, _Original(fn, list(closure.arrays), num_random, again)
    )


def fixed_arrays(tree: PyTree) -> list:
    """The leaves of a tree's frozen functions that a custom rule keeps from a derivative."""
    nodes = jax.tree.leaves(tree, lambda x: isinstance(x, FrozenFunction))
    closures = [node.closure for node in nodes if isinstance(node, FrozenFunction)]
    return [x for each in closures for x in compress(each.arrays, each.program.fixed)]
