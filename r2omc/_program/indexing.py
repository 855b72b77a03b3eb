"""Find the constants that choose among random values, or among keys.

Which draw reaches which output is part of a simulator's structure, so the likelihood can
be read only if their values are known while tracing.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax.core import Tracer
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, jaxprs_in_params

from .replacing import scan_counts

# For each primitive that indexes, the operands that are its indices.
_INDICES = {
    "gather": slice(1, 2),
    "scatter": slice(1, 2),
    "dynamic_slice": slice(1, None),
    "dynamic_update_slice": slice(2, None),
    "random_fold_in": slice(1, 2),
}


class _Origin(NamedTuple):
    """Whether a value is random, and else the constants that it is computed from."""

    random: bool = False
    constants: frozenset[int] = frozenset()


def _merge(*origins: _Origin) -> _Origin:
    if any(origin.random for origin in origins):
        return _Origin(random=True)
    return _Origin(False, frozenset().union(*(origin.constants for origin in origins)))


def _loop(
    body: ClosedJaxpr | Jaxpr, inputs: list, start: int, count: int, found: set[int]
) -> list:
    """Follow a loop's body until its carry, `count` inputs from `start`, settles."""
    while True:
        carry, outputs = inputs[start : start + count], _follow(body, inputs, found)
        merged = list(map(_merge, carry, outputs))
        if merged == carry:
            return [*carry, *outputs[count:]]
        inputs = [*inputs[:start], *merged, *inputs[start + count :]]


def _through(equation: JaxprEqn, inputs: list, found: set[int]) -> list:
    name, params = equation.primitive.name, equation.params
    if name == "scan":
        return _loop(params["jaxpr"], inputs, *scan_counts(params), found)
    if name == "while":
        inputs, count = inputs[params["cond_nconsts"] :], len(equation.outvars)
        return _loop(params["body_jaxpr"], inputs, params["body_nconsts"], count, found)
    if name == "cond":
        branches = [_follow(branch, inputs[1:], found) for branch in params["branches"]]
        return [_merge(inputs[0], *each) for each in zip(*branches, strict=True)]
    inner = (
        params.get("jaxpr") if name == "jit" else next(jaxprs_in_params(params), None)
    )
    sizes = len(inputs), len(equation.outvars)
    if inner is not None and (len(inner.in_avals), len(inner.out_avals)) == sizes:
        return _follow(inner, inputs, found)
    merged = _merge(*inputs)
    indices = _INDICES.get("scatter" if name.startswith("scatter") else name)
    if indices is not None and merged.random:
        found.update(*(origin.constants for origin in inputs[indices]))
    return [merged] * len(equation.outvars)


def _follow(closed: ClosedJaxpr | Jaxpr, inputs: list, found: set[int]) -> list:
    jaxpr = getattr(closed, "jaxpr", closed)
    variables = [*jaxpr.constvars, *jaxpr.invars]
    origins = dict(zip(variables[::-1], inputs[::-1], strict=False))

    def read(variables: list) -> list:
        return [
            _Origin() if isinstance(v, Literal) else origins.get(v, _Origin())
            for v in variables
        ]

    for equation in jaxpr.eqns:
        outputs = _through(equation, read(equation.invars), found)
        origins.update(zip(equation.outvars, outputs, strict=True))
    return read(jaxpr.outvars)


def structural_constants(closed: ClosedJaxpr, random: list[bool]) -> set[int]:
    """The positions of such constants, given which of the arguments are random."""
    candidates = [
        not isinstance(value, Tracer)
        and (jnp.issubdtype(v.aval.dtype, jnp.integer) or v.aval.dtype == bool)  # pyright: ignore[reportAttributeAccessIssue]
        for value, v in zip(closed.consts, closed.jaxpr.constvars, strict=True)
    ]
    found: set[int] = set()
    if any(candidates) and any(random):
        constants = [
            _Origin(False, frozenset([index] * chosen))
            for index, chosen in enumerate(candidates)
        ]
        _follow(closed, [*constants, *map(_Origin, random)], found)
    return found
