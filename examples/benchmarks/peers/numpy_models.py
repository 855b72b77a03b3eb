"""The benchmark's tasks in NumPy, for the peers whose environments have no JAX.

Lotka-Volterra is given in log rates and log counts, which suits both the networks
and ELFI's Euclidean distance better than the raw values do.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

# ELFI passes the older kind of generator.
Random = np.random.Generator | np.random.RandomState


@dataclass(frozen=True)
class Model:
    """A batched simulator with flat outputs, and its prior.

    The prior is uniform on `centre ± scale`, or with `in_logs` normal with that mean
    and standard deviation.
    """

    simulate: Callable[[np.ndarray, Random], np.ndarray]
    centre: tuple[float, ...]
    scale: float
    in_logs: bool = False

    def encode(self, observed: list | np.ndarray) -> np.ndarray:
        """Turn a data set of the task into one row like the simulator's."""
        row = np.reshape(observed, (1, -1))
        return np.log(row) if self.in_logs else row

    def decode(self, draws: np.ndarray) -> np.ndarray:
        """Turn the peer's draws into the task's parameters."""
        return np.exp(draws) if self.in_logs else draws


def two_moons(theta: np.ndarray, rng: Random) -> np.ndarray:
    radius = rng.normal(0.1, 0.01, len(theta))
    angle = rng.uniform(-math.pi / 2, math.pi / 2, len(theta))
    first, second = theta.T / math.sqrt(2)
    x = 0.25 + radius * np.cos(angle) - abs(first + second)
    return np.stack([x, radius * np.sin(angle) + second - first], axis=1)


def slcp(theta: np.ndarray, rng: Random) -> np.ndarray:
    u, v = rng.standard_normal((2, 4, len(theta)))
    sd_x, sd_y = np.sqrt(theta.T[2:4] ** 4 + 1e-6)
    correlation = np.tanh(theta[:, 4])
    x = theta[:, 0] + sd_x * u
    y = theta[:, 1] + sd_y * (correlation * u + np.sqrt(1 - correlation**2) * v)
    return np.stack([x.T, y.T], axis=2).reshape(len(theta), -1)


def gaussian(theta: np.ndarray, rng: Random) -> np.ndarray:
    shift = np.sign(rng.standard_normal((len(theta), 1)))
    return rng.normal(theta + shift, 0.2)


def lotka_volterra(log_rates: np.ndarray, rng: Random) -> np.ndarray:
    if len(log_rates) > 1:
        path = _log_counts(*np.exp(log_rates).T, np.exp)
    else:
        # ELFI simulates one θ at a time, where plain floats are far faster than arrays.
        path = _log_counts(*np.exp(log_rates[0]).tolist(), _bounded_exp)
    by_species = np.reshape(path, (10, 2, -1)).T.reshape(len(log_rates), -1)
    return rng.normal(np.clip(by_species, math.log(1e-10), math.log(1e4)), 0.1)


def _bounded_exp(x: float) -> float:
    """An optimiser may try rates at which `math.exp` would raise OverflowError."""
    return math.exp(x) if x < 700 else math.inf


def _log_counts(alpha, beta, gamma, delta, exp: Callable) -> list:
    """Runge-Kutta steps of 0.1, recorded every 21, on floats or on arrays of them."""

    def slope(prey, predators):
        return alpha - beta * exp(predators), delta * exp(prey) - gamma

    x, y = math.log(30) + 0 * alpha, 0 * alpha
    path = [(x, y)]
    for _ in range(9 * 21):
        x1, y1 = slope(x, y)
        x2, y2 = slope(x + 0.05 * x1, y + 0.05 * y1)
        x3, y3 = slope(x + 0.05 * x2, y + 0.05 * y2)
        x4, y4 = slope(x + 0.1 * x3, y + 0.1 * y3)
        x = x + 0.1 / 6 * (x1 + 2 * (x2 + x3) + x4)
        y = y + 0.1 / 6 * (y1 + 2 * (y2 + y3) + y4)
        path.append((x, y))
    return path[::21]


MODELS = {
    "two_moons": Model(two_moons, (0.0,) * 2, 1.0),
    "slcp": Model(slcp, (0.0,) * 5, 3.0),
    "gaussian": Model(gaussian, (0.0,) * 10, 3.0),
    "lotka_volterra": Model(lotka_volterra, (-0.125, -3.0) * 2, 0.5, in_logs=True),
}
