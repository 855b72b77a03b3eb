"""The normal distribution restricted to an interval, accurate far into its tails."""

import numpy as np
from jaxtyping import Float
from scipy.special import log_ndtr, ndtri_exp


def truncated_normal(
    rng: np.random.Generator,
    mean: Float[np.ndarray, "*shape"],
    sd: Float[np.ndarray, "*#shape"] | float,
    low: float,
    high: float,
) -> Float[np.ndarray, "*shape"]:
    """One draw for each mean, by inverting the distribution function."""
    side, log_near, log_far = _lower_tail(mean, sd, low, high)
    level = log_near + np.log1p(rng.random(mean.shape) * np.expm1(log_far - log_near))
    return np.clip(mean + side * sd * ndtri_exp(level), low, high)


def log_mass(
    mean: Float[np.ndarray, "*shape"], sd: float, low: float, high: float
) -> Float[np.ndarray, "*shape"]:
    """The log probability that the unrestricted normal gives to the interval."""
    _, log_near, log_far = _lower_tail(mean, sd, low, high)
    return log_near + np.log(-np.expm1(log_far - log_near))


def _lower_tail(
    mean: np.ndarray, sd: np.ndarray | float, low: float, high: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Mirror the interval into the lower tail, where the log CDF keeps its digits."""
    offset, half_width = (low + high) / 2 - mean, (high - low) / 2
    side, centre = np.where(offset > 0, -1.0, 1.0), -np.abs(offset)
    return (
        side,
        log_ndtr((centre + half_width) / sd),
        log_ndtr((centre - half_width) / sd),
    )
