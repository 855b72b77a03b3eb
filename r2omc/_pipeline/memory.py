"""The size of a request, and the refusal of one that is too large."""

import jax.numpy as jnp

from .._errors import SettingError
from .._problem import pilot
from .._problem.model import DENSE_LIMIT
from .._problem.signature import dimension
from .._proposal.tempered import TemperedProposal
from .parts import AbstractPipeline

_SEEDS = 4096
# Each seed holds a matrix, so beyond this there are half as many.
_MANY_PARAMETERS = 32
_COPIES = 3  # Of each large array, as loops and selections hold them.


def seed_count(pipeline: AbstractPipeline, dim: int) -> int:
    return pipeline.num_seeds or (_SEEDS if dim <= _MANY_PARAMETERS else _SEEDS // 2)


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
        "`num_seeds`": seeds * each_seed,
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
