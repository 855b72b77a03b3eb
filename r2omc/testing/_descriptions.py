"""The laws of simulators, priors and distances."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree
from scipy import stats

from .._backend.modules import with_fields
from .._backend.promotion import standard_promotion
from .._distance import AbstractDistance, AbstractLeastSquaresDistance
from .._numerics.selecting import take
from .._prior.agreement import Faults, factors_to_check, find_faults
from .._prior.base import AbstractPrior, Bijector
from .._prior.convert import TreePrior, as_prior
from .._prior.support import INTEGER, is_support
from .._problem.model import flatten
from .._simulator import AbstractSimulator, NoiseSimulator, Simulator, as_simulator
from .._types import SimulatorFn, checks_arguments
from ._models import LinearModel, require
from ._shapes import checked

_DRAWS = 20_000
_FREEDOM = 3  # Of the t density that the prior is integrated against.


def _close(a: ArrayLike, b: ArrayLike) -> bool:
    a, b = np.asarray(a, float), np.asarray(b, float)
    scale = np.abs(np.nan_to_num(b, posinf=0, neginf=0)).max()
    return np.allclose(a, b, rtol=1e-3, atol=1e-4 * scale, equal_nan=True)


@eqx.filter_jit
def _mapped(fn: Callable, *batches: PyTree) -> PyTree:
    return jax.vmap(fn)(*batches)


def _check_transformations(fn: Callable, *batches: PyTree) -> PyTree:
    results = _mapped(fn, *batches)
    require(not any(map(jnp.iscomplexobj, jax.tree.leaves(results))), "it is real")
    plain = fn(*take(batches, 0))
    require(
        _close(flatten(take(results, 0)), flatten(plain)),
        "jit and vmap agree with a plain call",
    )
    return results


def _flat(tree: PyTree) -> np.ndarray:
    return np.asarray(jax.vmap(flatten)(tree), float)


def _checked_prior(prior: AbstractPrior) -> AbstractPrior:
    if not isinstance(prior, TreePrior):
        return checked(prior)
    parts, structure = prior._flat()
    return TreePrior(structure.unflatten(map(_checked_prior, parts)))


@checks_arguments
@standard_promotion
def check_simulator(
    simulator: AbstractSimulator | SimulatorFn,
    prior: AbstractPrior | PyTree,
    key: PRNGKeyArray | None = None,
) -> None:
    """A simulator is a pure function that uses θ and its key, with its own derivative."""
    simulator, prior = checked(as_simulator(simulator)), as_prior(prior)
    if isinstance(simulator, Simulator | NoiseSimulator):
        simulator = with_fields(simulator, fn=checked(simulator.fn))
    prior_keys, keys = jr.split(jr.key(0) if key is None else key, (2, 32))
    thetas = _mapped(prior.sample, prior_keys)
    outputs = _flat(_check_transformations(simulator, thetas, keys))
    require(np.isfinite(outputs).all(axis=1).any(), "some run gives finite outputs")
    for name, arguments in (
        ("its key", (thetas, keys[::-1])),
        ("θ", (take(thetas, slice(None, None, -1)), keys)),
    ):
        require(
            not _close(_flat(_mapped(simulator, *arguments)), outputs),
            f"it depends on {name}",
        )

    parts = Bijector(prior.support()).parts
    if all(part.kind in (INTEGER, "fixed") for part in parts):
        return

    def slope_error(theta: PyTree, key: PRNGKeyArray) -> Array:
        start = prior.unconstrain(theta)
        step = 0.01 * (prior.unconstrain(prior.sample(key)) - start)
        step *= np.concatenate(
            [np.full(part.size, part.kind != INTEGER) for part in parts]
        )

        def along(t: Array) -> Array:
            return flatten(simulator(prior.constrain(start + t * step), key)).astype(
                float
            )

        secant = (along(jnp.ones(())) - along(-jnp.ones(()))) / 2
        return jnp.linalg.norm(
            jax.jacrev(along)(jnp.zeros(())) - secant
        ) / jnp.linalg.norm(secant)

    errors = jax.jit(jax.vmap(slope_error))(thetas, keys)
    require(
        np.nanmedian(errors) < 0.05, "its derivative matches its finite differences"
    )


def _log_density(prior: AbstractPrior, position: Array) -> Array:
    theta, log_det = Bijector(prior.support()).constrain(position)
    return prior.log_prob(theta) + log_det


@eqx.filter_jit
def _faults(prior: AbstractPrior, key: PRNGKeyArray) -> list[Faults]:
    return [find_faults(factor, key) for factor in factors_to_check(prior)]


def _round_trip(prior: AbstractPrior, key: PRNGKeyArray) -> tuple:
    theta = prior.sample(key)
    position = Bijector(prior.support()).locate(theta, key)
    return (
        flatten(theta),
        flatten(prior.constrain(position)),
        position,
        prior.log_prob(theta),
    )


@checks_arguments
@standard_promotion
def check_prior(prior: AbstractPrior | PyTree, key: PRNGKeyArray | None = None) -> None:
    """A prior's draws lie in its support and follow its density, which integrates to one.

    The integral is by importance sampling, and suits up to about ten parameters.
    """
    prior = _checked_prior(as_prior(prior))
    key = jr.key(0) if key is None else key
    supports = jax.tree.leaves(prior.support(), is_leaf=is_support)
    require(
        all(map(is_support, supports)),
        "its support is an Interval, a Simplex or Integers for each array",
    )
    declared = [support.shape for support in supports]
    drawn = [
        x.shape for x in jax.tree.leaves(jax.eval_shape(lambda: prior.sample(key)))
    ]
    require(
        drawn == declared,
        f"its draws have its support's shapes {declared}, not {drawn}",
    )
    for faults in _faults(prior, key):
        require(
            ~faults.strays, "its support holds its draws, which have a density there"
        )
        require(~faults.atoms, "it has no point mass on a bound")
        require(~faults.imbalance, "its draws follow its density")
    keys = jr.split(key, _DRAWS)
    draws, returned, positions, log_probs = _mapped(
        eqx.Partial(_round_trip, prior), keys
    )
    require(
        np.isfinite(log_probs).mean() > 0.999, "its draws have a finite log density"
    )
    require(
        _close(returned, draws),
        "its support holds its draws, and constrain undoes unconstrain",
    )

    low, middle, high = np.quantile(positions, [0.1, 0.5, 0.9], axis=0)
    scale = (high - low) / 2
    points = middle + scale * np.random.default_rng(0).standard_t(
        _FREEDOM, positions.shape
    )
    log_cover = stats.t.logpdf(points, _FREEDOM, middle, scale)
    log_density = _mapped(eqx.Partial(_log_density, prior), jnp.asarray(points))
    weights = np.exp(np.asarray(log_density, float) - log_cover.sum(axis=1)) / _DRAWS
    error = 5 * np.sqrt((weights**2).sum()) + 0.01
    require(abs(weights.sum() - 1) < error, "its density integrates to one")
    for level, share in ((low, 0.1), (middle, 0.5), (high, 0.9)):
        require(
            np.abs(weights @ (points < level) - share) < error,
            "its draws follow its density",
        )


@standard_promotion
def check_distance(
    distance: AbstractDistance, model: LinearModel | None = None
) -> None:
    """A distance is a finite scalar, least for equal vectors, with a finite gradient."""
    model, distance = model or LinearModel.from_seed(), checked(distance)
    first, second = model.observed + jr.normal(model.key, (2, 16, len(model.observed)))
    if isinstance(distance, AbstractLeastSquaresDistance):
        mask = jnp.ones(len(model.observed), bool)
        distance.fit(jnp.stack([first, second], axis=1), mask).log_det(mask)
    apart = _check_transformations(distance, first, second)
    require(apart.shape == (len(first),), "it returns a scalar")
    require(
        jnp.isfinite(apart) & (apart > 0),
        "it is positive and finite for different vectors",
    )
    require(
        jnp.abs(_mapped(distance, first, first)) <= 1e-3 * apart.mean(),
        "it is zero for equal vectors",
    )
    require(
        jnp.isfinite(jax.grad(distance)(first[0], second[0])), "its gradient is finite"
    )
