"""Simulators whose likelihood cannot be read from their code, and is known by other means.

Each log likelihood is in NumPy, and takes the data and one vector for each parameter.
"""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from scipy import special, stats


@dataclass
class Model:
    """The prior is uniform within `bounds`, and the data are simulated at `truth`."""

    simulate: Callable
    log_likelihood: Callable
    bounds: list[tuple[float, float]]
    truth: list[float]
    observations: int = 1


def _order_statistics(cdf, log_pdf, ranks, count):
    """The log density of some sorted values of a sample. Their axis comes first."""
    between = np.diff([-1, *ranks, count]) - 1
    gaps = np.diff(cdf, axis=0, prepend=0, append=1)
    return special.xlogy(between[:, None], gaps).sum(axis=0) + log_pdf.sum(axis=0)


def queue():
    """M/G/1: the times between 12 departures, with uniform service and unseen arrivals."""

    def simulate(theta, key):
        least, extra, rate = theta
        service_key, arrival_key = jr.split(key)
        services = least + extra * jr.uniform(service_key, (12,))
        arrivals = jnp.cumsum(jr.exponential(arrival_key, (12,)) / rate)

        def serve(free, customer):
            leaves = jnp.maximum(free, customer[0]) + customer[1]
            return leaves, leaves - free

        return jax.lax.scan(serve, 0.0, (arrivals, services))[1]

    def log_likelihood(gaps, least, extra, rate):
        """Each arrival lies in an interval. Integrate over them in order, on a grid."""
        edges = np.linspace(0, gaps.sum(), 601, dtype=np.float32)
        step, result = edges[1], np.full(len(least), -np.inf)
        possible = np.flatnonzero(least < gaps.min())
        for rows in np.array_split(possible, len(possible) // 256 + 1):
            low, high = np.float32([least, least + extra])[:, rows, None]
            earlier = 1
            for gap, leaves in zip(
                gaps.tolist(), np.cumsum(gaps).tolist(), strict=True
            ):
                first = np.maximum(np.where(gap > high, leaves - high, 0), edges[:-1])
                mass = earlier * np.maximum(
                    np.minimum(leaves - low, edges[1:]) - first, 0
                )
                earlier = np.cumsum(mass, axis=1) - mass / 2
            last = mass * np.exp(-rate[rows, None] * (edges[:-1] + step / 2))
            result[rows] = np.log(last.sum(axis=1))
        return result + len(gaps) * np.log(rate / extra)

    return Model(simulate, log_likelihood, [(0, 10), (0, 10), (0, 1 / 3)], [1, 4, 0.2])


def g_and_k():
    """The seven octiles of 199 draws from a distribution with no closed density."""
    ranks = np.arange(24, 199, 25)

    def quantile(z, a, b, g, k, xp):
        return a + b * (1 + 0.8 * xp.tanh(g * z / 2)) * (1 + z**2) ** k * z

    def simulate(theta, key):
        # Sums of exponentials give the order statistics of a uniform sample.
        sums = jnp.cumsum(jr.exponential(key, (200,)))
        return quantile(jax.scipy.special.ndtri(sums[ranks] / sums[-1]), *theta, jnp)

    def log_likelihood(octiles, *theta):
        z = np.zeros((len(ranks), len(theta[0])))
        for step in 4 / 2 ** np.arange(18):
            z += np.where(quantile(z, *theta, np) < octiles[:, None], step, -step)
        rise = quantile(z + 1e-5, *theta, np) - quantile(z - 1e-5, *theta, np)
        return _order_statistics(
            special.ndtr(z), -(z**2) / 2 - np.log(rise), ranks, 199
        )

    return Model(
        simulate, log_likelihood, [(0, 10), (0, 10), (0, 5), (0, 3)], [3, 1, 2, 0.5]
    )


def neuron():
    """300 intervals between the spikes of a cell that sums random inputs to a threshold."""

    def simulate(theta, key):
        def receive(state):
            potential, time, key = state
            key, draw_key = jr.split(key)
            wait, size = jr.exponential(draw_key, (2,))
            return potential + theta[1] * size, time + wait / theta[0], key

        return jax.lax.while_loop(lambda s: s[0] < 1, receive, (0.0, 0.0, key))[1]

    def log_likelihood(times, rate, size):
        """A Poisson number of inputs falls short, so a time is a mixture of gammas."""
        root = 2 * np.sqrt(rate * times[:, None] / size)
        terms = (
            np.log(rate * special.i0e(root)) + root - 1 / size - rate * times[:, None]
        )
        return terms.sum(axis=0)

    return Model(simulate, log_likelihood, [(5, 200), (0.05, 1)], [60, 0.2], 300)


def extremes():
    """The least and the greatest of 20 uniform values. The posterior has sharp edges."""

    def simulate(theta, key):
        values = theta[0] + theta[1] * jr.uniform(key, (20,))
        return jnp.stack([values.min(), values.max()])

    def log_likelihood(ends, start, length):
        covers = (start < ends[0]) & (start + length > ends[1])
        return np.where(covers, -20 * np.log(length), -np.inf)

    return Model(simulate, log_likelihood, [(-10, 10), (0.1, 20)], [2, 5])


def quartiles():
    """The quartiles of 31 Cauchy values, under a prior a thousand times too wide."""
    ranks = np.array([7, 15, 23])

    def simulate(theta, key):
        return jnp.sort(theta[0] + jnp.exp(theta[1]) * jr.cauchy(key, (31,)))[ranks]

    def log_likelihood(values, centre, log_scale):
        law = stats.cauchy(centre, np.exp(log_scale))
        column = values[:, None]
        return _order_statistics(law.cdf(column), law.logpdf(column), ranks, 31)

    return Model(simulate, log_likelihood, [(-500, 500), (-4, 4)], [120, 0])


def households():
    """How many fell ill in each of 100 households of five, from outside or each other."""

    def simulate(theta, key):
        outside_key, contact_key = jr.split(key)
        contacts = jr.bernoulli(contact_key, theta[1], (5, 5))
        ill = jr.bernoulli(outside_key, theta[0], (5,))
        for _ in range(4):
            ill |= (contacts & ill).any(axis=1)
        return ill.sum()

    def log_likelihood(sizes, outside, within):
        """Longini and Koopman's recursion, through the chance that all of k fall ill."""
        everyone = [np.ones_like(outside)]
        for n in range(1, 6):
            chances = [
                special.comb(n, k)
                * all_ill
                * ((1 - outside) * (1 - within) ** k) ** (n - k)
                for k, all_ill in enumerate(everyone)
            ]
            everyone.append(1 - sum(chances))
        counts = np.bincount(sizes.astype(int), minlength=6)
        return counts @ np.log([*chances, everyone[-1]])

    return Model(simulate, log_likelihood, [(0, 1), (0, 1)], [0.15, 0.2], 100)


def race():
    """60 choices and reaction times, from the first of two log-normal racers."""

    def simulate(theta, key):
        times = jnp.exp(theta[:2] + 0.6 * jr.normal(key, (2,)))
        return jnp.stack([times.argmin(), theta[2] + times.min()])

    def log_likelihood(trials, first, second, delay):
        choice, log_time = trials[:, :1], np.log(trials[:, 1:] - delay)
        winner, loser = np.where(choice, second, first), np.where(choice, first, second)
        terms = -0.5 * ((log_time - winner) / 0.6) ** 2 - log_time
        return (terms + special.log_ndtr((loser - log_time) / 0.6)).sum(axis=0)

    return Model(
        simulate, log_likelihood, [(-2, 1), (-2, 1), (0, 0.6)], [-0.8, -0.4, 0.3], 60
    )


def alleles():
    """How many alleles occur once, twice and so on among 30 genes, by Hoppe's urn."""

    def simulate(theta, key):
        def add(labels, item):
            index, uniform = item
            pick = uniform * (index + theta[0])
            label = jnp.where(pick < index, labels[pick.astype(int)], index)
            return labels.at[index].set(label), None

        items = jnp.arange(30), jr.uniform(key, (30,))
        labels = jax.lax.scan(add, jnp.zeros(30, int), items)[0]
        return jnp.bincount(jnp.bincount(labels, length=30), length=31)[1:]

    def log_likelihood(spectrum, rate):
        """Ewens's sampling formula."""
        rising = special.gammaln(rate + 30) - special.gammaln(rate)
        return spectrum.sum() * np.log(rate) - rising

    return Model(simulate, log_likelihood, [(0.1, 40)], [5])


def echoes():
    """The median of nine noisy ranges from each of two stations. There are two modes."""
    stations = np.array([[-1.0], [2.0]])

    def simulate(theta, key):
        ranges = jnp.hypot(theta[0] - stations, theta[1])
        return jnp.median(ranges + 0.2 * jr.laplace(key, (2, 9)), axis=1)

    def log_likelihood(medians, east, north):
        law = stats.laplace(np.hypot(east - stations, north), 0.2)
        column = medians[:, None]
        return (4 * (law.logcdf(column) + law.logsf(column)) + law.logpdf(column)).sum(
            0
        )

    return Model(simulate, log_likelihood, [(-5, 5), (-5, 5)], [1, 3])


def outbreak():
    """Six generations of cases, seen only if they last. Other runs give NaN."""

    def simulate(theta, key):
        def generation(mean, key):
            cases = jr.poisson(key, mean)
            return theta[1] * cases, cases

        cases = jax.lax.scan(generation, theta[0], jr.split(key, 6))[1]
        return jnp.where(cases[-1] > 0, cases, jnp.nan)

    def log_likelihood(cases, first, growth):
        later = stats.poisson.logpmf(cases[1:, None], growth * cases[:-1, None])
        return stats.poisson.logpmf(cases[0], first) + later.sum(axis=0)

    return Model(simulate, log_likelihood, [(0.1, 10), (0.1, 3)], [3, 1.1])


MODELS = {
    model.__name__: model
    for model in (
        queue,
        g_and_k,
        neuron,
        extremes,
        quartiles,
        households,
        race,
        alleles,
        echoes,
        outbreak,
    )
}
