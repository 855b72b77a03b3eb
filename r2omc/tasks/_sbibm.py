"""sbibm's ten tasks, and the observations and reference posteriors that it publishes."""

import os
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Float

from .._errors import DataError, SettingError, check_count
from .._types import checks_arguments
from ._distractors import SIGNAL_COLUMNS, slcp_among_distractors
from ._glm import bernoulli_glm
from ._location import gaussian_linear, gaussian_mixture
from ._lotka_volterra import plain_lotka_volterra
from ._sir import sir
from ._slcp import plain_slcp
from ._task import Task
from ._two_moons import two_moons

_MAKERS: dict[str, Callable[[], Task]] = {
    "gaussian_linear": gaussian_linear,
    "gaussian_linear_uniform": partial(gaussian_linear, uniform=True),
    "gaussian_mixture": gaussian_mixture,
    "two_moons": two_moons,
    "slcp": plain_slcp,
    "slcp_distractors": slcp_among_distractors,
    "bernoulli_glm": bernoulli_glm,
    "bernoulli_glm_raw": partial(bernoulli_glm, raw=True),
    "sir": sir,
    "lotka_volterra": plain_lotka_volterra,
}
SBIBM_TASKS = tuple(_MAKERS)
"""The names that `sbibm_task` takes."""

# Two tasks keep their observations in the folder of another.
_VARIANTS = {
    "slcp_distractors": ("slcp", "observation_distractors.csv"),
    "bernoulli_glm_raw": ("bernoulli_glm", "observation_raw.csv"),
}


@checks_arguments
def sbibm_task(name: str) -> Task:
    """One of sbibm's ten tasks, with a plain `(theta, key)` simulator.

    `"slcp_distractors"` returns one row of 100 shuffled outputs, with sbibm's own
    distractors. Its `log_likelihood` leaves out their density, which is constant in θ.

    Args:
        name: One of `SBIBM_TASKS`.
    """
    if name not in SBIBM_TASKS:
        raise SettingError(
            f"`name` must be one of {', '.join(SBIBM_TASKS)}, but is {name!r}."
        )
    return _MAKERS[name]()


class SbibmObservation(NamedTuple):
    """The true parameters, the data in the task's shape, and reference draws."""

    theta: Float[Array, " dim"]
    observed: Float[Array, "*data"]
    reference: Float[Array, "draws dim"]


@checks_arguments
def read_sbibm(
    folder: str | os.PathLike, task: Task, number: int = 1
) -> SbibmObservation:
    """Read one of sbibm's observations of one of its ten tasks.

    Args:
        folder: Holds `<task>/num_observation_<number>/` with sbibm's
            `observation.csv`, `true_parameters.csv` and
            `reference_posterior_samples.csv.bz2`. SLCP with distractors reads
            `observation_distractors.csv` under `slcp/`, and the raw GLM
            `observation_raw.csv` under `bernoulli_glm/`.
        task: The task to read an observation of.
        number: sbibm's number for the observation, from 1.
    """
    check_count("number", number)
    if task.name not in SBIBM_TASKS:
        raise SettingError(
            f"sbibm has no files for {task.name}, only for {', '.join(SBIBM_TASKS)}. "
            "Use `task.observe` and `task.reference` instead."
        )
    subfolder, data_file = _VARIANTS.get(task.name, (task.name, "observation.csv"))
    home = Path(folder) / subfolder / f"num_observation_{number}"
    theta, data = jax.eval_shape(task.observe, jr.key(0))
    row = _read_row(home / data_file, data.size)
    if task.name == "slcp_distractors" and task.num_observations > 1:
        parts = row[SIGNAL_COLUMNS], np.delete(row, SIGNAL_COLUMNS)
        row = np.hstack([part.reshape(task.num_observations, -1) for part in parts])
    reference = _read_table(home / "reference_posterior_samples.csv.bz2", theta.size)
    return SbibmObservation(
        jnp.asarray(_read_row(home / "true_parameters.csv", theta.size)),
        jnp.asarray(row.reshape(data.shape)),
        jnp.asarray(reference),
    )


def _read_row(path: Path, columns: int) -> Float[np.ndarray, " columns"]:
    table = _read_table(path, columns)
    if len(table) != 1:
        raise DataError(f"{path} should hold one row, but holds {len(table)}.")
    return table[0]


def _read_table(path: Path, columns: int) -> Float[np.ndarray, "rows columns"]:
    if not path.is_file():
        raise DataError(
            f"{path} does not exist. Pass the folder that holds "
            "<task>/num_observation_<number>/, and a number that it has."
        )
    try:
        # NumPy only warns of a file without rows.
        with warnings.catch_warnings(action="error", category=UserWarning):
            table = np.loadtxt(path, delimiter=",", skiprows=1, ndmin=2)
    except (OSError, EOFError, ValueError, UserWarning) as error:
        raise DataError(
            f"{path} is not a header line followed by rows of numbers: {error}"
        ) from None
    if table.shape[1] != columns:
        raise DataError(
            f"{path} should have {columns} columns, but has {table.shape[1]}."
        )
    if not np.isfinite(table).all():
        raise DataError(f"{path} holds NaN or infinite values.")
    return table
