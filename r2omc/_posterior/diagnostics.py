"""What a run did, and what it found wrong."""

import inspect
import warnings
from pathlib import Path as FilePath

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, UInt8

from .._errors import InferenceError, InferenceWarning
from .._status import (
    DOUBTS,
    FAILURES,
    Doubt,
    Failure,
    Likelihood,
    Path,
    as_text,
    from_text,
)

_NOTE_BYTES = 2048  # Room for an obstacle, and a note on every part.


def as_notes(notes: dict[str, str] | None = None) -> UInt8[np.ndarray, " bytes"]:
    """Labelled texts as an array of one size, which leaves a PyTree's structure alone."""
    text = "\0".join(f"{label}\t{note}" for label, note in (notes or {}).items())
    return np.frombuffer(
        text.encode()[:_NOTE_BYTES].ljust(_NOTE_BYTES, b"\0"), np.uint8
    )


def from_notes(notes: UInt8[Array, " bytes"]) -> dict[str, str]:
    rows = (row.partition("\t") for row in from_text(notes).split("\0") if row)
    return {label: note for label, _, note in rows}


class Diagnostics(eqx.Module):
    """Scalar arrays that describe one run. The properties need concrete values.

    Attributes:
        failure: The `Failure` that occurred, or zero.
        doubts: A bit for each `Doubt`.
        exact: Whether the method has no error but Monte Carlo noise.
        optimisations: The seeds that were optimised.
        optimisations_converged: Those whose optimiser stopped of its own accord.
        seeds_kept: Those whose regions were used.
        tolerance: ε, in the units of the distance.
        stages: Tempering stages, over all rounds.
        inversions: Solves for the noise.
        inversions_converged: Those that found a root. The rest count as misses, as they
            should where the noise is bounded.
        bandwidth: The kernel's bandwidth, or zero if none was used.
        simulations_per_estimate: Simulations, or draws of surplus noise, at each θ.
        simulator_evaluations: All runs of the simulator. A run with derivatives counts
            once, and so does a run that reuses the deterministic part of another.
        obstacle: The line of the simulator, and the reason, that kept its likelihood
            from being exact. Empty if there is none.

    Example:
        ```python
        diagnostics = posterior.diagnostics
        print(diagnostics.path, diagnostics.exact, diagnostics.warnings)
        ```
    """

    failure: Array
    doubts: Array
    exact: Array
    path_code: Array
    likelihood_code: Array
    optimisations: Array
    optimisations_converged: Array
    seeds_kept: Array
    tolerance: Array
    stages: Array
    inversions: Array
    inversions_converged: Array
    bandwidth: Array
    simulations_per_estimate: Array
    simulator_evaluations: Array
    obstacle: str = eqx.field(static=True, default="")
    _suspect: Array = eqx.field(
        converter=jnp.asarray, default_factory=as_text, repr=False
    )
    _notes: Array = eqx.field(
        converter=jnp.asarray, default_factory=as_notes, repr=False
    )

    @property
    def refined(self) -> Array:
        """Whether refinement replaced the first pass."""
        return self.path_code != Path.REGIONS.value

    @property
    def path(self) -> str:
        """`"regions"`, `"tempering"` or `"hamiltonian"`."""
        return Path(int(self.path_code)).name.lower()

    @property
    def likelihood(self) -> str | None:
        """After refinement: its kind, such as `"closed form"` or `"kernel density"`."""
        name = Likelihood(int(self.likelihood_code)).name.lower().replace("_", " ")
        return name if self.refined else None

    @property
    def error(self) -> str | None:
        """The cause and the remedy of a failure."""
        return FAILURES.get(Failure(int(self.failure)))

    @property
    def warnings(self) -> list[str]:
        """The cause and the remedy of each doubt."""
        line = from_text(self._suspect)
        place = {Doubt.WRONG_DENSITY: f" It fails for {line}."} if line else {}
        return [DOUBTS[x] + place.get(x, "") for x in Doubt(int(self.doubts))]


def _outside_level() -> int:
    """The `stacklevel` of the user's line, so that each of their calls warns once."""
    inside = tuple(
        str(FilePath(path).parent) for path in (FilePath(__file__).parent, eqx.__file__)
    )
    frame, level = inspect.currentframe(), 0
    while frame is not None and frame.f_code.co_filename.startswith(inside):
        frame, level = frame.f_back, level + 1
    return level


def warn(message: str) -> None:
    warnings.warn(message, InferenceWarning, stacklevel=_outside_level())


def warn_of_doubts(diagnostics: Diagnostics) -> None:
    for message in diagnostics.warnings:
        warn(message)


def check(diagnostics: Diagnostics) -> None:
    """Raise for a failure and warn of doubts."""
    if diagnostics.error is not None:
        raise InferenceError(diagnostics.error)
    warn_of_doubts(diagnostics)
