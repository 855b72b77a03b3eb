"""Distances between a simulated output and an observation.

A distance sees two flat vectors whose masked and missing entries are zero in both. If
it has a `summary`, the summary's results take the place of the outputs throughout the
pipeline: they are what is masked, matched and given a likelihood.
"""

import abc
from collections.abc import Callable, Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, ArrayLike, Float, PyTree

from ._errors import SettingError, check_range
from ._numerics.linalg import whitener
from ._numerics.selecting import where
from ._numerics.statistics import finite_or, robust_scale
from ._types import OutputMask, Outputs, Scalar, checks_arguments

Simulations = Float[Array, "draws seeds outputs"]

_SHRINKAGE = 1e-3  # Keeps an estimated correlation matrix invertible.


class AbstractDistance(eqx.Module):
    """d(simulated, observed): zero for equal vectors, and positive otherwise.

    `summary` is an optional function of one output, applied to both sides first.

    Example:
        ```python
        class Manhattan(r2omc.AbstractDistance):
            def __call__(self, simulated, observed):
                return jnp.abs(simulated - observed).sum()
        ```
    """

    summary: Callable[[PyTree], PyTree] | None = eqx.field(default=None, kw_only=True)

    @abc.abstractmethod
    def __call__(self, simulated: Outputs, observed: Outputs) -> Scalar:
        """The distance between two flat vectors."""

    def summarise(self, output: PyTree) -> PyTree:
        """What is compared of one output."""
        return output if self.summary is None else self.summary(output)

    @property
    def _summarises_itself(self) -> bool:
        """Whether a subclass has its own `summarise`, which may call `summary` on anything."""
        return type(self).summarise is not AbstractDistance.summarise

    def _restricted(
        self, columns: Array | slice, size: int
    ) -> "AbstractLeastSquaresDistance | None":
        """The distance over some of `size` outputs, if it is a sum of a square for each."""
        return None


class AbstractLeastSquaresDistance(AbstractDistance):
    """d = ‖A (simulated - observed)‖², for a matrix A that may be estimated.

    Example:
        ```python
        class Doubled(r2omc.AbstractLeastSquaresDistance):
            def fit(self, simulations, mask):
                return self

            def whiten(self, difference):
                return 2 * difference

            def log_det(self, mask):
                return mask.sum() * jnp.log(2.0)
        ```
    """

    @abc.abstractmethod
    def fit(
        self, simulations: Simulations, mask: OutputMask
    ) -> "AbstractLeastSquaresDistance":
        """Fix A, given simulations with several seeds at each of some prior draws."""

    @abc.abstractmethod
    def whiten(self, difference: Outputs) -> Outputs:
        """A times a difference of outputs."""

    @abc.abstractmethod
    def log_det(self, mask: OutputMask) -> Scalar:
        """log |det A| over the unmasked outputs, which the evidence needs."""

    def __call__(self, simulated: Outputs, observed: Outputs) -> Scalar:
        return (self.whiten(simulated - observed) ** 2).sum()


def _check_size(name: str, given: tuple[int, ...], expected: tuple[int, ...]) -> None:
    if given != expected:
        raise SettingError(
            f"The distance's `{name}` has shape {given}, but the flattened outputs "
            f"need shape {expected}."
        )


def _prior_predictive_scale(simulations: Simulations) -> Outputs:
    # Neighbours along axis 0 differ in both the parameters and the seed.
    by_seed = simulations.swapaxes(0, 1)
    return robust_scale(by_seed.reshape(-1, simulations.shape[-1]), otherwise=1.0)


class SquaredEuclidean(AbstractLeastSquaresDistance):
    """d = ‖simulated - observed‖², the paper's distance. It depends on units.

    Example:
        ```python
        r2omc.R2OMC(simulator, prior, distance=r2omc.SquaredEuclidean(summary=jnp.sort))
        ```
    """

    def fit(self, simulations: Simulations, mask: OutputMask) -> "SquaredEuclidean":
        return self

    def whiten(self, difference: Outputs) -> Outputs:
        return difference

    def log_det(self, mask: OutputMask) -> Scalar:
        return jnp.zeros(())


@checks_arguments
class ScaledEuclidean(AbstractLeastSquaresDistance):
    """d = ‖(simulated - observed) / scale‖², the default.

    Unless given, `scale` is a robust standard deviation of each output under the prior
    predictive, so the units of the outputs do not matter.

    Example:
        ```python
        r2omc.R2OMC(simulator, prior, distance=r2omc.ScaledEuclidean([1.0, 10.0]))
        ```
    """

    scale: ArrayLike | Sequence[float] | None = None

    def __check_init__(self) -> None:
        if self.scale is not None:
            check_range("scale", self.scale)

    def fit(self, simulations: Simulations, mask: OutputMask) -> "ScaledEuclidean":
        if self.scale is None:
            return ScaledEuclidean(_prior_predictive_scale(simulations))
        scale = jnp.asarray(self.scale, float).ravel()
        if scale.size > 1:
            _check_size("scale", scale.shape, mask.shape)
        return ScaledEuclidean(scale)

    def whiten(self, difference: Outputs) -> Outputs:
        if self.scale is None:
            return difference
        return difference / jnp.asarray(self.scale).ravel()

    def log_det(self, mask: OutputMask) -> Scalar:
        return where(mask, jnp.log(self.whiten(jnp.ones(mask.shape))), 0).sum()

    def _restricted(self, columns: Array | slice, size: int) -> "ScaledEuclidean":
        return ScaledEuclidean((1 / self.whiten(jnp.ones(size)))[columns])


@checks_arguments
class Mahalanobis(AbstractLeastSquaresDistance):
    """d = Δᵀ covariance⁻¹ Δ, for Δ = simulated - observed.

    Unless given, `covariance` is that of the simulator's noise, pooled over the prior.

    Example:
        ```python
        distance = r2omc.Mahalanobis([[1.0, 0.5], [0.5, 1.0]])
        r2omc.R2OMC(simulator, prior, distance=distance)
        ```
    """

    covariance: ArrayLike | Sequence[Sequence[float]] | None = None

    def __check_init__(self) -> None:
        if self.covariance is None or isinstance(self.covariance, Tracer):
            return
        matrix = np.asarray(self.covariance, float)
        square = matrix.ndim == 2 and matrix.shape[0] == matrix.shape[1]
        symmetric = square and np.allclose(matrix, matrix.T, rtol=1e-4)
        if not symmetric or (np.linalg.eigvalsh(matrix) <= 0).any():
            raise SettingError("`covariance` must be a symmetric positive matrix.")

    def fit(self, simulations: Simulations, mask: OutputMask) -> "_Whitened":
        identity = jnp.eye(len(mask))
        if self.covariance is None:
            scale = _prior_predictive_scale(simulations)
            gaps = finite_or((simulations[:, 1:] - simulations[:, :-1]) / scale, 0)
            covariance = jnp.einsum("dsi,dsj->ij", gaps, gaps) / (2 * gaps[..., 0].size)
            covariance += _SHRINKAGE * identity * where(covariance > 0, covariance, 1)
        else:
            scale, covariance = 1.0, jnp.asarray(self.covariance, float)
            _check_size("covariance", covariance.shape, identity.shape)
        covariance = where(mask & mask[:, None], covariance, identity)
        return _Whitened(whitener(covariance) / scale)

    def _matrix(self, size: int) -> "_Whitened":
        given = jnp.eye(size) if self.covariance is None else self.covariance
        return _Whitened(whitener(jnp.asarray(given, float)))

    def whiten(self, difference: Outputs) -> Outputs:
        return self._matrix(len(difference)).whiten(difference)

    def log_det(self, mask: OutputMask) -> Scalar:
        return self._matrix(len(mask)).log_det(mask)


class _Whitened(AbstractLeastSquaresDistance):
    """A fitted Mahalanobis distance, with its factorisation done."""

    matrix: Float[Array, "outputs outputs"]

    def fit(self, simulations: Simulations, mask: OutputMask) -> "_Whitened":
        return self

    def whiten(self, difference: Outputs) -> Outputs:
        return self.matrix @ difference

    def log_det(self, mask: OutputMask) -> Scalar:
        return where(mask, jnp.log(jnp.diagonal(self.matrix)), 0).sum()
