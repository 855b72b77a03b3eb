"""Find the shapes of a simulator's outputs, and explain why it cannot be traced."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray, PyTree

from .._backend.keys import as_threefry, example_key
from .._distance import AbstractDistance
from .._errors import ModelError, R2OMCError
from .._prior.base import AbstractPrior, Chart
from .._simulator import AbstractSimulator, NoiseSimulator, Simulator

_NOT_JAX = (
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
)


def call_with_key(fn: Callable, *arguments: Any) -> Any:
    """Call a user's function, whose last argument is one of our keys."""
    try:
        return fn(*arguments)
    except NotImplementedError:
        return fn(*arguments[:-1], as_threefry(arguments[-1]))


def _brief(error: Exception) -> str:
    first_line = str(error).strip().partition("\n")[0]
    return f"{type(error).__name__}: {first_line[:200]}"


def _is_swapped(simulator: AbstractSimulator, theta: PyTree, key: PRNGKeyArray) -> bool:
    try:
        if isinstance(simulator, NoiseSimulator):
            simulator.fn(key, theta, jnp.zeros(simulator.noise_shape))
        elif isinstance(simulator, Simulator):
            simulator.fn(key, theta)
        return isinstance(simulator, NoiseSimulator | Simulator)
    except Exception:
        return False


def _explain(
    error: Exception, simulator: AbstractSimulator, theta: PyTree, key: PRNGKeyArray
) -> ModelError:
    noisy = isinstance(simulator, NoiseSimulator)
    order = "(theta, noise, key)" if noisy else "(theta, key)"
    if isinstance(error, _NOT_JAX) or "SeedSequence" in str(error):
        return ModelError(
            "JAX cannot trace the simulator. Write it with jax.numpy and jax.random in "
            "place of NumPy, SciPy and math, and with jnp.where or jax.lax.cond in "
            f"place of `if`. ({_brief(error)})"
        )
    if _is_swapped(simulator, theta, key):
        return ModelError(
            f"The simulator takes its arguments in the wrong order. Write it as {order}."
        )
    shapes = jax.tree.map(jnp.shape, theta)
    return ModelError(
        f"The simulator failed on a draw from the prior. It must take {order}, in that "
        f"order, where theta has shape {shapes}; a function of (theta, noise, key) goes "
        f"in r2omc.NoiseSimulator. ({_brief(error)})"
    )


def _as_real(output: PyTree, source: str) -> PyTree:
    leaves = jax.tree.leaves(output)
    if not all(eqx.is_array_like(x) and not jnp.iscomplexobj(x) for x in leaves):
        raise ModelError(
            f"The {source} must return real arrays, or a PyTree of them. Return the "
            "real and the imaginary part of a complex output separately."
        )
    if sum(jnp.size(leaf) for leaf in leaves) == 0:
        raise ModelError(f"The {source} returns nothing. It must return its outputs.")
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, float), output)


def _as_arrays(output: PyTree) -> PyTree:
    """A list of scalars is a vector, as it is when it comes as data."""
    if (
        isinstance(output, list)
        and output
        and all(eqx.is_array_like(x) and jnp.ndim(x) == 0 for x in output)
    ):
        return jnp.asarray(output)
    return output


def run_simulator(fn: Callable, *arguments: Any) -> PyTree:
    return _as_real(_as_arrays(call_with_key(fn, *arguments)), "simulator")


def summarise(distance: AbstractDistance, output: PyTree) -> PyTree:
    try:
        summary = distance.summarise(output)
    except Exception as error:
        raise ModelError(
            "The distance's summary failed. It must take one output and be written "
            f"with jax.numpy. ({_brief(error)})"
        ) from None
    return _as_real(_as_arrays(summary), "summary")


@functools.partial(jax.jit, static_argnums=(0, 1))
def _call(fn: Callable, static: Any, arrays: list, key: PRNGKeyArray) -> PyTree:
    leaves, structure = static
    return fn(*structure.unflatten(eqx.combine(arrays, list(leaves))), key)


def _shapes(fn: Callable, *modules: Any) -> PyTree:
    """`filter_eval_shape`, but JAX caches the trace, so a repeated call is cheap."""
    leaves, structure = jax.tree.flatten(modules)
    arrays, rest = eqx.partition(leaves, eqx.is_array)
    try:
        hash(tuple(rest))
    except TypeError as error:
        raise ModelError(
            f"The simulator or the prior holds an object that JAX cannot hash ({error}). "
            "Make its class an equinox.Module, or wrap the call in a function."
        ) from None
    try:
        return _call.eval_shape(fn, (tuple(rest), structure), arrays, example_key())
    except R2OMCError as error:
        raise type(error)(*error.args) from None


def _trial_run(
    simulator: AbstractSimulator, prior: AbstractPrior, key: PRNGKeyArray
) -> PyTree:
    _unconstrained_zeros(prior, key)
    theta = call_with_key(prior.sample, key)
    try:
        return run_simulator(simulator, theta, key)
    except R2OMCError:
        raise
    except Exception as error:
        raise _explain(error, simulator, theta, key) from None


def _unconstrained_zeros(prior: AbstractPrior, key: PRNGKeyArray) -> jax.Array:
    size = Chart(prior.support()).size
    if size == 0:
        raise ModelError("The prior has no parameters. Give it at least one.")
    return jnp.zeros(size)


def output_shapes(simulator: AbstractSimulator, prior: AbstractPrior) -> PyTree:
    """The shapes of one output."""
    return _shapes(_trial_run, simulator, prior)


def dimension(prior: AbstractPrior) -> int:
    """The number of unconstrained parameters."""
    return _shapes(_unconstrained_zeros, prior).size
