"""Models from other fields, each with a likelihood written apart from it in NumPy.

All priors are uniform on a box. A likelihood takes the data, then one column vector for
each parameter.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax.scipy.special import log_ndtr
from scipy.stats import lognorm, norm, weibull_min


class Model(NamedTuple):
    simulate: Callable  # (theta, noise, key)
    noise_shape: tuple
    log_likelihood: Callable
    bounds: list
    truth: list
    observations: int = 1


def recursion(step, start, noise):
    return jax.lax.scan(step, start, noise)[1]


def pharmacokinetics():
    """An oral dose. Swapping absorption and elimination gives a second mode."""
    hours = np.array([0.25, 0.5, 1, 2, 3, 5, 7, 9, 12, 24])

    def level(xp, ka, ke, volume):
        return (
            100
            * ka
            / (volume * (ka - ke))
            * (xp.exp(-ke * hours) - xp.exp(-ka * hours))
        )

    return Model(
        lambda t, u, key: level(jnp, *t) * jnp.exp(0.15 * u),
        hours.shape,
        lambda y, *t: lognorm.logpdf(y, 0.15, scale=level(np, *t)),
        [(0.05, 2), (0.05, 2), (1, 30)],
        [0.9, 0.25, 12],
    )


def epidemic():
    """SIR, with the infected counted every fourth day."""

    def infected(beta, gamma):
        s, i, path = 990.0 + 0 * beta, 10.0 + 0 * beta, []
        for day in range(48):
            new = beta * s * i / 1000
            s, i = s - new, i + new - gamma * i
            path += [i] * (day % 4 == 3)
        return path

    def simulate(theta, noise, key):
        def day(state, _):
            new = theta[0] * state[0] * state[1] / 1000
            state = state + jnp.array([-new, new - theta[1] * state[1]])
            return state, state[1]

        mean = jax.lax.scan(day, jnp.array([990.0, 10.0]), length=48)[1][3::4]
        return mean + jnp.sqrt(mean + 1) * noise

    def log_likelihood(y, *theta):
        mean = np.hstack(infected(*theta))
        return norm.logpdf(y, mean, np.sqrt(mean + 1))

    return Model(simulate, (12,), log_likelihood, [(0.05, 1), (0.02, 0.5)], [0.4, 0.12])


def oscillator():
    """A damped oscillation with unknown noise. The frequency has many local optima."""
    times = np.linspace(0, 10, 40)

    def swing(xp, size, frequency, damping):
        return size * xp.exp(-damping * times) * xp.cos(frequency * times)

    return Model(
        lambda t, u, key: swing(jnp, *t[:3]) + t[3] * u,
        times.shape,
        lambda y, *t: norm.logpdf(y, swing(np, *t[:3]), t[3]),
        [(0.2, 3), (0.5, 10), (0, 1), (0.02, 1)],
        [1.5, 4.2, 0.2, 0.15],
    )


def g_and_k():
    def quantile(xp, z, a, b, g, k):
        return a + b * (1 + 0.8 * xp.tanh(g * z / 2)) * (1 + z**2) ** k * z

    def log_likelihood(y, *theta):
        z = np.zeros((len(theta[0]), len(y)))
        for step in 5.0 / 2 ** np.arange(20):
            z += np.where(quantile(np, z, *theta) < y, step, -step)
        slope = (quantile(np, z + 1e-4, *theta) - quantile(np, z - 1e-4, *theta)) / 2e-4
        return norm.logpdf(z) - np.log(slope)

    bounds = [(0, 10), (0.1, 5), (0, 5), (0, 2)]
    return Model(
        lambda t, u, key: quantile(jnp, u, *t),
        (),
        log_likelihood,
        bounds,
        [3, 1, 2, 0.5],
        60,
    )


def stochastic_volatility():
    """Returns whose log variance is a hidden AR(1) process, with persistence 0.8."""

    def simulate(theta, noise, key):
        hidden = recursion(lambda h, u: (0.8 * h + u,) * 2, 0.0, noise[0])
        return jnp.exp((theta[0] + theta[1] * hidden) / 2) * noise[1]

    def log_likelihood(y, level, size):
        states = np.linspace(-7, 7, 41)
        onward = norm.pdf(states, 0.8 * states[:, None]) * 0.35
        belief, total = norm.pdf(states) * 0.35, 0
        for value in y:
            belief = belief * norm.pdf(value, 0, np.exp((level + size * states) / 2))
            total = total + np.log(belief.sum(1, keepdims=True))
            belief = belief / belief.sum(1, keepdims=True) @ onward
        return total

    return Model(simulate, (2, 20), log_likelihood, [(-3, 3), (0.05, 1)], [0, 0.5])


def garch():
    def simulate(theta, noise, key):
        def step(variance, u):
            value = jnp.sqrt(variance) * u
            return theta[0] + theta[1] * value**2 + 0.3 * variance, value

        return recursion(step, 1.0, noise)

    def log_likelihood(y, base, shock):
        variance, total = 1.0, 0
        for value in y:
            total = total + norm.logpdf(value, 0, np.sqrt(variance))
            variance = base + shock * value**2 + 0.3 * variance
        return total

    return Model(simulate, (30,), log_likelihood, [(0.05, 2), (0, 0.7)], [0.4, 0.4])


def ricker():
    """Log population sizes, in the range where they cycle or are chaotic."""

    def simulate(theta, noise, key):
        return recursion(
            lambda x, u: (x + theta[0] - jnp.exp(x) + theta[1] * u,) * 2, 0.0, noise
        )

    def log_likelihood(y, growth, size):
        before = np.append(0, y[:-1])
        return norm.logpdf(y, before + growth - np.exp(before), size)

    return Model(simulate, (20,), log_likelihood, [(1, 4), (0.05, 1)], [2.8, 0.3])


def local_level():
    """A random walk seen through noise, against the Kalman filter."""

    def log_likelihood(y, drift, error):
        mean, variance, total = 0, 0, 0
        for value in y:
            variance = variance + drift**2
            total = total + norm.logpdf(value, mean, np.sqrt(variance + error**2))
            gain = variance / (variance + error**2)
            mean, variance = mean + gain * (value - mean), (1 - gain) * variance
        return total

    def simulate(theta, noise, key):
        return theta[0] * jnp.cumsum(noise[0]) + theta[1] * noise[1]

    return Model(simulate, (2, 16), log_likelihood, [(0.05, 3), (0.05, 3)], [0.7, 0.5])


def enzyme_kinetics():
    """Michaelis-Menten rates below saturation, which leaves a long ridge."""
    substrate = np.array([0.5, 1, 2, 3, 4, 6])
    return Model(
        lambda t, u, key: t[0] * substrate / (t[1] + substrate) + 0.05 * u,
        substrate.shape,
        lambda y, top, half: norm.logpdf(y, top * substrate / (half + substrate), 0.05),
        [(0, 100), (0, 200)],
        [10, 25],
    )


def lifetimes():
    return Model(
        lambda t, u, key: t[1] * (-log_ndtr(-u)) ** (1 / t[0]),
        (),
        lambda y, shape, scale: weibull_min.logpdf(y, shape, scale=scale),
        [(0.3, 5), (10, 5000)],
        [1.4, 800],
        30,
    )


def two_populations():
    """The key picks a population, with a probability that is itself a parameter."""

    def log_likelihood(y, share, gap):
        return np.log(share * norm.pdf(y, gap) + (1 - share) * norm.pdf(y))

    def simulate(theta, noise, key):
        return theta[1] * jr.bernoulli(key, theta[0]) + noise

    return Model(simulate, (), log_likelihood, [(0, 1), (0, 8)], [0.3, 4], 20)


def ranging():
    """Distances from two beacons, which place a source at either of two points."""
    beacons = np.array([-1.0, 2.0])
    return Model(
        lambda t, u, key: jnp.hypot(t[0] - beacons, t[1]) + 0.1 * u,
        (2,),
        lambda y, east, north: norm.logpdf(y, np.hypot(east - beacons, north), 0.1),
        [(-5, 5), (-2, 8)],
        [0.5, 1.5],
    )


def schools():
    """Eight groups with known errors, whose effects are drawn around a common mean."""
    errors = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])
    return Model(
        lambda t, u, key: t[0] + t[1] * u[0] + errors * u[1],
        (2, 8),
        lambda y, mean, spread: norm.logpdf(y, mean, np.hypot(spread, errors)),
        [(-30, 30), (0, 30)],
        [8, 5],
    )


MODELS = {
    make.__name__: make
    for make in (
        pharmacokinetics,
        epidemic,
        oscillator,
        g_and_k,
        stochastic_volatility,
        garch,
        ricker,
        local_level,
        enzyme_kinetics,
        lifetimes,
        two_populations,
        ranging,
        schools,
    )
}
