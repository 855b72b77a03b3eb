"""Small models, and the comparison of a posterior with a known one."""

import distrax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from scipy import stats

import r2omc

UNIT_NORMAL = distrax.Normal(0.0, 1.0)


def shifted(theta, key):
    return theta + jr.normal(key, jnp.shape(theta))


def shifted_by_noise(theta, noise, key):
    return theta + noise


def bent(x):
    """A smooth map that mixes all entries, and is one-to-one: it adds a contraction."""
    return x + 0.6 * jnp.tanh(jnp.roll(x, 1) - 0.5 * x.mean())


def open_noise(fn, shape, prior=UNIT_NORMAL, **options):
    return r2omc.R2OMC(r2omc.NoiseSimulator(fn, shape), prior, **options)


# Shared, so that each is compiled once for each shape of data.
KEY_ONLY = r2omc.R2OMC(shifted, UNIT_NORMAL)
OPEN_NOISE = open_noise(shifted_by_noise, ())


class Grid:
    """The distribution with an unnormalised log density on an even grid."""

    def __init__(self, log_density, low, high):
        self.points = np.linspace(low, high, 4001)
        with np.errstate(divide="ignore"):
            self.log_density = log_density(self.points)
        mass = np.exp(self.log_density - self.log_density.max())
        step = self.points[1] - self.points[0]
        self.log_total = np.log(mass.sum() * step) + self.log_density.max()
        self.mass = mass / mass.sum()

    def cdf(self, x):
        return np.interp(x, self.points, np.cumsum(self.mass) - self.mass / 2)

    def mean(self):
        return self.mass @ self.points

    def std(self):
        return np.sqrt(self.mass @ (self.points - self.mean()) ** 2)


def assert_follows(posterior, truth, pick=lambda theta: theta, limit=0.06):
    """Compare one weighted marginal with `truth`, by KS distance and by spread."""
    assert posterior.ok, posterior.diagnostics.error
    values = np.asarray(pick(posterior.particles), float)
    order = np.argsort(values)
    values, weights = (
        values[order],
        np.exp(np.asarray(posterior.log_weights, float))[order],
    )
    gap = np.abs(np.cumsum(weights) - truth.cdf(values)).max()
    sd = np.sqrt(weights @ (values - weights @ values) ** 2)
    assert gap < limit
    assert abs(sd / truth.std() - 1) < 2 * limit


def under_unit_normal(log_likelihood):
    """The posterior, given the log likelihoods of a row of data for a column of θ."""
    return Grid(
        lambda t: stats.norm.logpdf(t) + log_likelihood(t[:, None]).sum(1), -5, 5
    )


def conjugate(count):
    """The posterior of a unit normal's mean after `count` observations of one."""
    return stats.norm(count / (count + 1), (count + 1) ** -0.5)


def assert_refines_normal_data(pipeline, data):
    """Check y = θ + u in either order of the data, and return the diagnostics."""
    truth = under_unit_normal(lambda t: stats.norm.logpdf(data, t))
    for ordered in (data, data[::-1]):
        posterior = pipeline(ordered)
        assert_follows(posterior, truth)
        assert abs(posterior.log_evidence - truth.log_total) < 0.12
    assert posterior.diagnostics.path == "tempering"
    assert posterior.diagnostics.simulator_evaluations > 10_000
    return posterior.diagnostics
