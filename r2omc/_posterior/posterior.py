"""The result of inference."""

import dataclasses
import functools
import os
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._backend.execution import is_tracing
from .._backend.keys import key_words
from .._errors import DataError, SettingError, check_count, check_range
from .._numerics.selecting import select, where
from .._numerics.statistics import effective_size, finite_or, log_total
from .._prior.convert import as_prior
from .._problem.model import flatten
from .._status import Doubt, Failure, doubt_if, first_failure, judge_ess
from . import summaries
from .density import Density, Domain, fit_density
from .diagnostics import Diagnostics, check, warn_of_doubts
from .export import as_arviz, as_table


class Record(eqx.Module):
    """The flat observations and each seed's optimum, from which `update` goes on."""

    observed: Array
    words: Array
    observation: Array
    active: Array
    optima: Array


def _checked(method: Callable) -> Callable:
    """Raise for a failed posterior outside a trace, and map over a batch of them."""

    @functools.wraps(method)
    def wrapped(self: "Posterior", *args: Any, **kwargs: Any) -> Any:
        if self.log_weights.ndim > 1:
            return jax.vmap(lambda one: wrapped(one, *args, **kwargs))(self)
        if not is_tracing():
            check(self.diagnostics)
        return method(self, *args, **kwargs)

    return wrapped


class Posterior(eqx.Module):
    """Weighted draws from the posterior, as a PyTree.

    Results have the structure of the prior's draws. If inference failed, `ok` is false,
    and the methods raise `InferenceError` outside a trace and give NaN inside one. The
    statistics of a batch of posteriors from `vmap` have the batch's leading axes.

    Attributes:
        particles: The draws, along a leading axis. Some may have no weight.
        log_weights: Their normalised log weights.
        ess: The effective sample size, allowing for duplicated and related particles.
        mask: True for each output that was compared, in the structure of one output.
        log_evidence: The log density of the unmasked data under the model.
        diagnostics: What ran, what it cost and what went wrong.
    """

    particles: PyTree
    log_weights: Array
    ess: Array
    mask: PyTree
    log_evidence: Array
    diagnostics: Diagnostics
    _log_prior: Array = eqx.field(repr=False)
    _domain: Domain = eqx.field(repr=False)
    _record: Record = eqx.field(repr=False)

    @property
    def ok(self) -> Array:
        """Whether inference succeeded."""
        return self.diagnostics.failure == 0

    @_checked
    def sample(self, key: Any, count: Any) -> PyTree:
        """`count` equally weighted draws, with as few repeats as the weights allow."""
        check_count("count", count)
        return summaries.sample(
            self.particles, self.log_weights, key_words(key), int(count)
        )

    @_checked
    def expectation(self, fn: Callable) -> PyTree:
        """The posterior mean of `fn(theta)`, which may return any PyTree of arrays."""
        return summaries.expectation(fn, self.particles, self.log_weights)

    @_checked
    def mean(self) -> PyTree:
        """The posterior mean."""
        return summaries.mean(self.particles, self.log_weights)

    @_checked
    def std(self) -> PyTree:
        """The posterior standard deviation."""
        return summaries.std(self.particles, self.log_weights)

    @_checked
    def quantile(self, q: Any) -> PyTree:
        """Marginal quantiles at `q` in [0, 1]. The axes of `q` come first."""
        if not is_tracing() and not np.all((np.asarray(q) >= 0) & (np.asarray(q) <= 1)):
            raise SettingError(f"`q` must lie between 0 and 1, but is {q!r}.")
        return summaries.quantile(
            self.particles, self.log_weights, jnp.asarray(q, float)
        )

    def interval(self, level: Any = 0.9) -> tuple[PyTree, PyTree]:
        """The lower and the upper end of the central credible interval."""
        check_range("level", level, most=1.0)
        return self.quantile((1 - level) / 2), self.quantile((1 + level) / 2)

    @_checked
    def log_prob(self, theta: PyTree) -> Array:
        """The normalised log density of a smooth fit to the particles.

        It is in the parameters' own coordinates, and -inf outside the prior's support.
        `theta` may have leading axes, and one call for many points fits only once.
        """
        shapes = self._domain.shapes
        try:
            leaves = jax.tree.structure(self.particles).flatten_up_to(theta)
            leaves = [jnp.asarray(leaf, float) for leaf in leaves]
            batch = leaves[0].shape[: leaves[0].ndim - len(shapes[0])]
            if any(
                leaf.shape != batch + shape
                for leaf, shape in zip(leaves, shapes, strict=True)
            ):
                raise ValueError
        except (TypeError, ValueError):
            expected = jax.tree.map(lambda leaf: leaf.shape[1:], self.particles)
            raise DataError(
                f"`theta` must have the shapes {expected}, after any leading axes."
            ) from None
        flat = jnp.concatenate([leaf.reshape(*batch, -1) for leaf in leaves], axis=-1)
        return _log_prob(self, flat)

    @_checked
    def map(self) -> PyTree:
        """The mode of `log_prob`."""
        return _mode(self)

    @_checked
    def with_prior(self, prior: Any) -> "Posterior":
        """The posterior under another prior, by reweighting and without simulating."""
        posterior = _reweight(self, as_prior(prior))
        if not is_tracing():
            warn_of_doubts(posterior.diagnostics)
        return posterior

    def _require_concrete(self, name: str) -> None:
        if is_tracing() or self.log_weights.ndim > 1:
            raise SettingError(
                f"`{name}` needs one concrete posterior. Call it outside `jit`, and take "
                "one from a batch with jax.tree.map(lambda x: x[i], posteriors)."
            )

    def summary(self) -> str:
        """A table of each parameter's mean, spread and quantiles, and how it was made."""
        self._require_concrete("summary")
        return as_table(self)

    def to_arviz(self, key: Any = None, count: int | None = None) -> Any:
        """`count` draws as one chain for ArviZ; by default as many as the ESS."""
        self._require_concrete("to_arviz")
        return as_arviz(self, key, count)

    def save(self, path: str | os.PathLike) -> None:
        """Write one `.npz` file, atomically, which `r2omc.load` opens."""
        from .._storage import save

        self._require_concrete("save")
        save(self, path)


def _density(posterior: Posterior) -> tuple[Density, Array]:
    flat = jax.vmap(flatten)(posterior.particles)
    return fit_density(
        posterior._domain, flat, posterior.log_weights, posterior.ess
    ), flat


@eqx.filter_jit
def _log_prob(posterior: Posterior, flat: Array) -> Array:
    log_prob = jnp.vectorize(_density(posterior)[0].log_prob, signature="(n)->()")(flat)
    return where(posterior.ok, log_prob, jnp.nan)


@eqx.filter_jit
def _mode(posterior: Posterior) -> PyTree:
    density, flat = _density(posterior)
    leaves = density.domain.split(density.mode(flat, posterior.log_weights))
    return jax.tree.structure(posterior.particles).unflatten(leaves)


@eqx.filter_jit
def _reweight(old: Posterior, prior: Any) -> Posterior:
    domain, before = Domain.of(prior.support()), old._domain
    draw = jax.eval_shape(prior.sample, jax.random.key(0))
    alike = jax.tree.structure(draw) == jax.tree.structure(old.particles)
    if not alike or (domain.shapes, domain.kinds) != (before.shapes, before.kinds):
        raise SettingError(
            f"The new prior's draws have shapes {jax.tree.map(jnp.shape, draw)}, and must "
            f"be like the old one's: {jax.tree.map(lambda x: x.shape[1:], old.particles)}."
        )
    log_prior = jax.vmap(prior.log_prob)(old.particles)
    log_weights = finite_or(old.log_weights + log_prior - old._log_prior, -jnp.inf)
    total = log_total(log_weights)
    ess = old.ess * jnp.minimum(
        effective_size(log_weights) / effective_size(old.log_weights), 1
    )
    # A bound matters only if the posterior comes near it, as judged by its own spread.
    flat, sd = (
        jax.vmap(flatten)(old.particles),
        flatten(summaries.std(old.particles, old.log_weights)),
    )
    cut_below = (domain.low < before.low) & (flat.min(axis=0) - before.low < sd)
    cut_above = (domain.high > before.high) & (before.high - flat.max(axis=0) < sd)
    weak, doubts = judge_ess(ess)
    failure = first_failure(
        (~old.ok, old.diagnostics.failure),
        (~prior.is_valid(), Failure.INVALID_PRIOR),
        (weak == Failure.NO_WEIGHT, Failure.DISJOINT_PRIOR),
    )
    doubts |= old.diagnostics.doubts | doubt_if(
        (cut_below | cut_above).any(), Doubt.WIDER_PRIOR
    )
    heaviest = jax.tree.map(
        lambda x: x[log_weights.argmax()][None], (old.particles, log_prior)
    )
    particles, log_prior = select(
        log_weights > -jnp.inf, (old.particles, log_prior), heaviest
    )
    posterior = dataclasses.replace(
        old,
        particles=particles,
        log_weights=log_weights - total,
        ess=ess,
        log_evidence=old.log_evidence + total,
        diagnostics=dataclasses.replace(
            old.diagnostics, failure=failure, doubts=doubts
        ),
        _log_prior=log_prior,
        _domain=domain,
    )
    return blank_if_failed(posterior)


def blank_if_failed(posterior: Posterior) -> Posterior:
    """Put NaN in every result of a failed posterior, and drop its doubts."""

    def results(p: Posterior) -> tuple:
        return p.particles, p.log_weights, p.log_evidence, p.ess, p.diagnostics.doubts

    *values, ess, doubts = results(posterior)
    values = jax.tree.map(lambda x: where(posterior.ok, x, jnp.nan), values)
    return eqx.tree_at(
        results,
        posterior,
        (*values, where(posterior.ok, ess, 0), doubts * posterior.ok),
    )
