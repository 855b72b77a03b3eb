"""Importance weights that move particles from one prior to another."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._errors import SettingError
from .._gradients.refusals import Finding, refusal
from .._numerics.statistics import finite_or
from .._prior.base import AbstractPrior
from .._prior.support import INTEGER
from .._problem.model import flatten
from .._types import Flag, LogWeights
from . import summaries
from .domain import Domain

_KINDS = {
    "box": "continuous",
    "circle": "continuous",
    "simplex": "a simplex",
    "manifold": "a point of a curved set",
    INTEGER: "a whole number",
    "fixed": "fixed",
}


class Reweighted(NamedTuple):
    """`is_wider` is whether the new prior reaches past a bound that cut the particles off."""

    log_weights: LogWeights
    log_prior: Array
    domain: Domain
    is_wider: Flag


def _check_alike(
    prior: AbstractPrior, domain: Domain, particles: PyTree, before: Domain
) -> None:
    draw = jax.eval_shape(prior.sample, jax.random.key(0))
    alike = jax.tree.structure(draw) == jax.tree.structure(particles)
    if not alike or domain.shapes != before.shapes:
        raise SettingError(
            f"The new prior's draws have shapes {jax.tree.map(jnp.shape, draw)}, and must "
            f"be like the old one's: {jax.tree.map(lambda x: x.shape[1:], particles)}."
        )
    for new, kind in zip(domain.kinds, before.kinds, strict=True):
        if new != kind and {new, kind} != {"box", "circle"}:
            raise SettingError(
                f"The new prior makes a parameter {_KINDS[new]} that was {_KINDS[kind]}, "
                "which reweighting cannot do. Run the pipeline with the new prior."
            )


def reweighted(
    particles: PyTree,
    log_weights: LogWeights,
    log_prior: Array,
    before: Domain,
    prior: AbstractPrior,
) -> Reweighted:
    """For particles that had this log prior density, on the domain `before`."""
    domain = Domain.of(prior.support())
    _check_alike(prior, domain, particles, before)
    new_prior = jax.vmap(prior.log_prob)(particles)
    new = finite_or(log_weights + new_prior - log_prior, -jnp.inf)
    # A bound matters only if the posterior comes near it, as judged by its own spread.
    flat, sd = (
        jax.vmap(flatten)(particles),
        flatten(summaries.std(particles, log_weights)),
    )

    def is_near(bounds: Domain) -> tuple[Array, Array]:
        return flat.min(axis=0) - bounds.low <= sd, bounds.high - flat.max(axis=0) <= sd

    below, above = is_near(before)
    wider = (below & (domain.low < before.low)) | (above & (domain.high > before.high))
    cut = ((new == -jnp.inf) & (log_weights > -jnp.inf)).any()
    new += refusal(cut, Finding.NEW_BOUND, particles)
    new += refusal(jnp.stack(is_near(domain)).any(), Finding.NEW_BOUND, domain)
    return Reweighted(new, new_prior, domain, wider.any())
