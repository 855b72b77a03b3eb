"""The optima themselves as the posterior's draws."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from .._backend.component import Basis
from .._errors import SettingError
from .._numerics.selecting import where
from .._problem.problem import Problem
from .._problem.stages import Population, Regions
from .._weighter.base import AbstractWeighter
from .base import AbstractProposal


class KeptOptima(AbstractProposal):
    """The kept optima that the prior allows, with equal weights, for one observation.

    It uses neither the regions nor the weighter, and gives no evidence. The draws are a
    rough posterior: they ignore the prior's density and the volume of each region.

    Example:
        ```python
        r2omc.R2OMC(simulator, prior, proposal=r2omc.KeptOptima())
        ```
    """

    _basis: ClassVar[Basis | None] = "optima"

    def __call__(
        self,
        problem: Problem,
        regions: Regions,
        weighter: AbstractWeighter,
        key: PRNGKeyArray,
    ) -> Population:
        if problem.num_observations > 1:
            raise SettingError(
                "Each optimum fits one observation, so the optima are no posterior for "
                "several. Use the default proposal, or proposal=r2omc.RegionMixture()."
            )
        positions = regions.optima.solutions.position
        used = regions.kept & (jax.vmap(problem.model.log_prior)(positions) > -jnp.inf)
        count = used.sum(dtype=float)
        return Population(
            positions=positions,
            log_weights=where(used, -jnp.log(count), -jnp.inf),
            words=regions.optima.seeds.words,
            ess=count,
            has_evidence=False,
        )
