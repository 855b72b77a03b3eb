"""Shield the library's arithmetic from a user's strict promotion modes."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def standard_promotion(fn: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Run a public entry point, or a rule that JAX calls later, in JAX's default modes."""

    @functools.wraps(fn)
    def run(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            return fn(*args, **kwargs)

    return run
