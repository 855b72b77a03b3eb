"""Reading the observations and reference posteriors that sbibm publishes."""

import os
import warnings
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Float

from .._errors import DataError, SettingError, check_count
from .._types import checks_arguments
from ._task import Task

# The folder and the observation file of each task that sbibm has too.
FILES = {
    "two_moons": ("two_moons", "observation.csv"),
    "slcp": ("slcp", "observation.csv"),
    "slcp_distractors": ("slcp", "observation_distractors.csv"),
    "lotka_volterra": ("lotka_volterra", "observation.csv"),
}
# sbibm shuffles SLCP's eight informative values among the distractors, to these places.
SLCP_SIGNAL_COLUMNS = [22, 33, 23, 67, 42, 21, 16, 90]


class SbibmObservation(NamedTuple):
    """The true parameters, the data in the task's shape, and reference draws."""

    theta: Float[Array, " dim"]
    observed: Float[Array, "*data"]
    reference: Float[Array, "draws dim"]


@checks_arguments
def read_sbibm(
    folder: str | os.PathLike, task: Task, number: int = 1
) -> SbibmObservation:
    """Read one of sbibm's observations of two moons, SLCP or Lotka-Volterra.

    Args:
        folder: Holds `<task>/num_observation_<number>/` with sbibm's
            `observation.csv`, `true_parameters.csv` and
            `reference_posterior_samples.csv.bz2`. SLCP with distractors reads
            `observation_distractors.csv` under `slcp/`.
        task: The task to read an observation of.
        number: sbibm's number for the observation, from 1.
    """
    check_count("number", number)
    if task.name not in FILES:
        raise SettingError(
            f"sbibm has no files for {task.name}, only for {', '.join(FILES)}. "
            "Use `task.observe` and `task.reference` instead."
        )
    subfolder, data_file = FILES[task.name]
    home = Path(folder) / subfolder / f"num_observation_{number}"
    theta, data = jax.eval_shape(task.observe, jr.key(0))
    row = _read_row(home / data_file, data.size)
    if task.name == "slcp_distractors":
        parts = row[SLCP_SIGNAL_COLUMNS], np.delete(row, SLCP_SIGNAL_COLUMNS)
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
