"""Turn whatever the user gave as a prior into an `AbstractPrior`."""

import sys
from typing import Any

import jax
import jax.numpy as jnp
import jax.random as jr
from jaxtyping import PRNGKeyArray, PyTree

from .._errors import ModelError
from .._types import Flag, Scalar
from .base import AbstractPrior


def _is_from(library: str, node: object) -> bool:
    # Each library takes a second or more to import, and is loaded if it is in use.
    module = sys.modules.get(library)
    return module is not None and isinstance(node, module.Distribution)


def _is_prior(node: object) -> bool:
    return isinstance(node, AbstractPrior) or hasattr(node, "log_prob")


class TreePrior(AbstractPrior):
    """A PyTree of independent priors."""

    priors: PyTree

    def _flat(self) -> tuple[list[AbstractPrior], Any]:
        return jax.tree.flatten(self.priors, is_leaf=_is_prior)

    def sample(self, key: PRNGKeyArray) -> PyTree:
        priors, structure = self._flat()
        pairs = zip(priors, jr.split(key, len(priors)), strict=True)
        return structure.unflatten([prior.sample(key) for prior, key in pairs])

    def log_prob(self, theta: PyTree) -> Scalar:
        priors, structure = self._flat()
        pairs = zip(priors, structure.flatten_up_to(theta), strict=True)
        return jnp.stack([prior.log_prob(value) for prior, value in pairs]).sum()

    def support(self) -> PyTree:
        priors, structure = self._flat()
        return structure.unflatten([prior.support() for prior in priors])

    def is_valid(self) -> Flag:
        return jnp.stack([prior.is_valid() for prior in self._flat()[0]]).all()


def _discrete(prior: object) -> ModelError:
    return ModelError(
        f"The prior {type(prior).__name__} is discrete or has point masses, and "
        "parameters must be continuous. Draw the discrete choice inside the simulator "
        "from its key, or run once for each value and compare `log_evidence`."
    )


def as_prior(prior: Any) -> AbstractPrior:
    if isinstance(prior, AbstractPrior):
        return prior
    if _is_from("distrax", prior):
        from .from_distrax import DistraxPrior, is_continuous, simplified

        if (simple := simplified(prior)) is not prior:
            return as_prior(simple)
        if not is_continuous(prior):
            raise _discrete(prior)
        return DistraxPrior(*jax.tree.flatten(prior))
    if _is_from("numpyro.distributions", prior):
        from .from_numpyro import NumPyroPrior

        if prior.is_discrete or type(prior).__name__ == "Delta":
            raise _discrete(prior)
        return NumPyroPrior(*jax.tree.flatten(prior))
    leaves = jax.tree.leaves(prior, is_leaf=_is_prior)
    if not leaves or leaves[0] is prior:
        raise ModelError(
            "A prior must be a distrax or NumPyro distribution, an r2omc.AbstractPrior "
            f"or a PyTree of them, but found a {type(prior).__name__}. The order of the "
            "arguments is R2OMC(simulator, prior)."
        )
    return TreePrior(jax.tree.map(as_prior, prior, is_leaf=_is_prior))
