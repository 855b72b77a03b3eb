"""The size of a request, and the refusal of one that is too large."""

import dataclasses
import math

import jax.numpy as jnp

from .._errors import SettingError
from .._problem import pilot
from .._problem.model import DENSE_LIMIT
from .._problem.signature import dimension
from .._proposal.base import AbstractProposal
from .._proposal.refinement import GROUP
from .._proposal.tempered import TemperedProposal
from .parts import AbstractPipeline

_SEEDS = 4096
# Each seed holds a matrix, so beyond this there are half as many.
_MANY_PARAMETERS = 32
_COPIES = 3  # Of each large array, as loops and selections hold them.
# For each effective draw wanted. Most of a first pass's roots may lie outside the prior,
# and particles are related.
_SEEDS_EACH, _PARTICLES_EACH = 5, 2


def seed_count(pipeline: AbstractPipeline, dim: int) -> int:
    usual = _SEEDS if dim <= _MANY_PARAMETERS else _SEEDS // 2
    wanted = _SEEDS_EACH * (pipeline.effective_draws or 0)
    return max(pipeline.num_seeds or usual, wanted)


def sized_proposal(pipeline: AbstractPipeline) -> AbstractProposal:
    """The proposal, with enough particles for `effective_draws`."""
    proposal, wanted = pipeline.proposal, pipeline.effective_draws
    if wanted is None:
        return proposal
    if not isinstance(proposal, TemperedProposal):
        raise SettingError(
            f"`effective_draws` cannot size a {type(proposal).__name__}. Leave it out "
            "and set that proposal's own number of draws, or use the default proposal."
        )
    batch = GROUP**2  # So that the particles divide into halves, batches and groups.
    particles = batch * math.ceil(_PARTICLES_EACH * wanted / batch)
    return dataclasses.replace(
        proposal,
        num_particles=max(proposal.num_particles, particles),
        min_ess=max(proposal.min_ess, wanted),
    )


def check_memory(pipeline: AbstractPipeline, observations: int, outputs: int) -> None:
    """Estimate the arrays that no chunk size can shrink, from shapes alone."""
    dim = dimension(pipeline.prior)
    proposal, seeds = pipeline.proposal, seed_count(pipeline, dim)
    if not isinstance(proposal, TemperedProposal):
        seeds *= observations
    particles = getattr(proposal, "num_particles", 0) + getattr(
        proposal, "num_draws", 0
    )
    dense = dim <= DENSE_LIMIT
    each_seed = (
        dim * (dim + pipeline.optimizer.max_restarts) + 64 if dense else 0
    ) + 8 * dim
    needs = {
        "`effective_draws`" if pipeline.effective_draws else "`num_seeds`": seeds
        * each_seed,
        "the proposal's particles or draws": particles * (16 * dim + 16),
        "the outputs, by a summary": pilot.RUNS * outputs,
        "the observations": 8 * observations * outputs,
    }
    devices = 1 if pipeline.mesh is None else pipeline.mesh.size
    gigabytes = (
        _COPIES * jnp.result_type(float).itemsize * sum(needs.values()) / devices / 1e9
    )
    if gigabytes > pipeline.max_memory:
        raise SettingError(
            f"This request needs about {gigabytes:,.1f} GB of memory, and the limit is "
            f"{pipeline.max_memory:g} GB. Reduce {max(needs, key=lambda name: needs[name])}, "
            "or raise `max_memory`."
        )
