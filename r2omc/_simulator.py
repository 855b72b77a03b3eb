"""Simulators: functions from parameters and randomness to outputs."""

import abc
from collections.abc import Sequence

import equinox as eqx
import jax.random as jr
from jaxtyping import PRNGKeyArray, PyTree

from ._errors import ModelError, check_count
from ._types import NoiseSimulatorFn, SimulatorFn, checks_arguments


class AbstractSimulator(eqx.Module):
    """A stochastic simulator y = g(θ, key).

    Example:
        ```python
        class Shifted(r2omc.AbstractSimulator):
            scale: float

            def __call__(self, theta, key):
                return theta + self.scale * jr.normal(key, theta.shape)
        ```
    """

    @abc.abstractmethod
    def __call__(self, theta: PyTree, key: PRNGKeyArray) -> PyTree:
        """Simulate one output, any PyTree of arrays. NaN or inf marks a failed run."""

    def _with_noise(self) -> tuple[NoiseSimulatorFn, tuple[int, ...]] | None:
        """The function of `(theta, noise, key)` and the noise's shape, if it names any."""
        return None


def _check_callable(fn: object) -> None:
    if not callable(fn):
        raise ModelError(
            f"The simulator must be callable, but is a {type(fn).__name__}. "
            "The order of the arguments is R2OMC(simulator, prior)."
        )


@checks_arguments
class Simulator(AbstractSimulator):
    """A function or callable module `fn(theta, key)`.

    Example:
        ```python
        simulator = r2omc.Simulator(lambda theta, key: theta + jr.normal(key, (2,)))
        simulator(jnp.zeros(2), jr.key(0))
        ```
    """

    fn: SimulatorFn

    def __check_init__(self) -> None:
        _check_callable(self.fn)

    def __call__(self, theta: PyTree, key: PRNGKeyArray) -> PyTree:
        return self.fn(theta, key)


class NoiseSimulator(AbstractSimulator):
    """A function or callable module `fn(theta, noise, key)` with its noise in the open.

    `noise` is a standard normal array of shape `noise_shape`, and `key` supplies any
    other randomness. The noise of any smooth simulator can be solved for. This one says
    which draws those are, so the rest may be many, or made in any way.

    Example:
        ```python
        def simulate(theta, noise, key):
            return theta[0] + jnp.exp(theta[1]) * noise


        r2omc.R2OMC(r2omc.NoiseSimulator(simulate, noise_shape=2), prior)
        ```
    """

    fn: NoiseSimulatorFn
    noise_shape: tuple[int, ...] = eqx.field(static=True)

    @checks_arguments
    def __init__(self, fn: NoiseSimulatorFn, noise_shape: int | Sequence[int]):
        _check_callable(fn)
        shape = noise_shape if isinstance(noise_shape, Sequence) else (noise_shape,)
        for length in shape:
            check_count("noise_shape", length)
        self.fn = fn
        self.noise_shape = tuple(int(length) for length in shape)

    def __call__(self, theta: PyTree, key: PRNGKeyArray) -> PyTree:
        noise_key, rest = jr.split(key)
        return self.fn(theta, jr.normal(noise_key, self.noise_shape), rest)

    def _with_noise(self) -> tuple[NoiseSimulatorFn, tuple[int, ...]]:
        return self.fn, self.noise_shape


@checks_arguments
def as_simulator(simulator: SimulatorFn) -> AbstractSimulator:
    return (
        simulator if isinstance(simulator, AbstractSimulator) else Simulator(simulator)
    )
