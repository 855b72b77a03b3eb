"""Pickle what was captured. A jaxpr cannot be pickled, so its function is traced again.

The copy gets the original's leaves, and is refused unless it runs the same operations.
"""

import hashlib
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.extend.core import Literal
from jaxtyping import PyTree

from .._errors import ModelError
from .capture import Closure
from .compat import concrete
from .interpreter import nested


def _is_closure(node: object) -> bool:
    return isinstance(node, Closure)


def _closures(tree: PyTree) -> list[Closure]:
    return list(filter(_is_closure, jax.tree.leaves(tree, _is_closure)))


def _digests(tree: PyTree) -> dict[tuple, str]:
    """Of the operations and their constants, which differ with JAX and its precision."""
    found = hashlib.blake2b()
    for closed in (closure.program.closed for closure in _closures(tree)):
        atoms = list(closed.jaxpr.outvars)
        for equation in (inner for outer in closed.eqns for inner in nested(outer)):
            atoms += equation.invars
            if equation.primitive.name == "convert_element_type":
                continue  # These come and go with the leaves' weak types.
            numbers = [x for x in equation.params.values() if type(x) in (int, float)]
            found.update(repr((equation.primitive.name, numbers)).encode())
        literals = [(x, x.val) for x in atoms if isinstance(x, Literal)]
        for atom, value in [
            *zip(closed.jaxpr.constvars, closed.consts, strict=True),
            *literals,
        ]:
            if (array := concrete(atom, value)) is not None:
                found.update(array.tobytes())
    return {(jax.__version__, jnp.result_type(float).name): found.hexdigest()}


def _captured_again(capture: Callable, arrays: list[list], digests: dict) -> PyTree:
    tree = capture()
    counts = [len(closure.arrays) for closure in _closures(tree)]
    changed = any(digests.get(jax_, new) != new for jax_, new in _digests(tree).items())
    if changed or counts != list(map(len, arrays)):
        raise ModelError(
            "A simulator, summary or prior computes something else than when its pipeline "
            "was built, perhaps because a global has changed, so this copy would be another "
            "model. Build the pipeline anew, or keep such values in an eqx.Module."
        )
    supply = iter(arrays)
    return jax.tree.map(
        lambda x: Closure(next(supply), x.program) if _is_closure(x) else x,
        tree,
        is_leaf=_is_closure,
    )


def reduced(tree: PyTree, capture: Callable[[], PyTree]) -> tuple:
    """The `__reduce__` of a tree of closures, given a way to make it that can be pickled."""
    arrays = [closure.arrays for closure in _closures(tree)]
    return _captured_again, (capture, arrays, _digests(tree))
