"""What the stages read of a pipeline."""

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh

from .._backend.execution import Execution
from .._backend.modules import with_fields
from .._distance import AbstractDistance
from .._errors import ModelError
from .._mask import AbstractMask
from .._optimizer.base import AbstractOptimizer
from .._prior.base import AbstractPrior
from .._problem.captured import PickledTraces, Traces
from .._proposal.base import AbstractProposal
from .._region.base import AbstractRegionBuilder
from .._simulator import AbstractSimulator
from .._types import KeyData
from .._weighter.base import AbstractWeighter

_KINDS = {
    "distance": AbstractDistance,
    "mask": AbstractMask,
    "optimizer": AbstractOptimizer,
    "region_builder": AbstractRegionBuilder,
    "proposal": AbstractProposal,
    "weighter": AbstractWeighter,
}


class AbstractPipeline(eqx.Module):
    """The components and the settings, which `R2OMC` describes."""

    simulator: eqx.AbstractVar[AbstractSimulator]
    prior: eqx.AbstractVar[AbstractPrior]
    distance: eqx.AbstractVar[AbstractDistance]
    mask: eqx.AbstractVar[AbstractMask]
    optimizer: eqx.AbstractVar[AbstractOptimizer]
    region_builder: eqx.AbstractVar[AbstractRegionBuilder]
    proposal: eqx.AbstractVar[AbstractProposal]
    weighter: eqx.AbstractVar[AbstractWeighter]
    key: eqx.AbstractVar[KeyData]
    num_seeds: eqx.AbstractVar[int | None]
    allow_missing: eqx.AbstractVar[bool]
    unconstrained: eqx.AbstractVar[bool]
    chunk_size: eqx.AbstractVar[int | None]
    max_memory: eqx.AbstractVar[float]
    mesh: eqx.AbstractVar[Mesh | None]
    progress: eqx.AbstractVar[bool]
    max_simulations: eqx.AbstractVar[int | None]
    quiet: eqx.AbstractVar[bool]
    effective_draws: eqx.AbstractVar[int | None]
    _traces: eqx.AbstractVar[Traces]

    def __getstate__(self) -> dict:
        parts = self.simulator, self.prior, self.distance
        return vars(self) | {"_traces": PickledTraces(parts, self._traces)}

    def __copy__(self) -> "AbstractPipeline":
        return with_fields(self)

    def __deepcopy__(self, memo: dict) -> "AbstractPipeline":
        """A copy of an opaque simulator would be traced again, and lose its leaves."""
        return jax.tree.map(
            lambda x: x.copy() if isinstance(x, np.ndarray) else x, self
        )

    def _check_kinds(self) -> None:
        for name, kind in _KINDS.items():
            if not isinstance(value := getattr(self, name), kind):
                raise ModelError(
                    f"`{name}` must be an instance of a subclass of r2omc.{kind.__name__}, "
                    f"but is {value!r:.80}."
                )
        AbstractRegionBuilder.__check_init__(self.region_builder)

    @property
    def _execution(self) -> Execution:
        return Execution(
            self.chunk_size, self.mesh, self.progress, self.max_simulations, self.quiet
        )
