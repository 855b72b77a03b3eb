"""The tasks as plain `(theta, key)` simulators, for the driver and the JAX methods."""

from collections.abc import Callable
from functools import partial

from r2omc import tasks

TASKS: dict[str, Callable[[], tasks.Task]] = {
    "two_moons": tasks.two_moons,
    "slcp": partial(tasks.sbibm_task, "slcp"),
    "gaussian": partial(tasks.gaussian, 10, modes=2),
    "lotka_volterra": partial(tasks.sbibm_task, "lotka_volterra"),
}
