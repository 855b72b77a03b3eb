"""The benchmark's tasks, for the driver and for the methods that run on JAX."""

from collections.abc import Callable
from functools import partial

from r2omc import tasks

TASKS: dict[str, Callable[[], tasks.Task]] = {
    "two_moons": tasks.two_moons,
    "slcp": tasks.slcp,
    "gaussian": partial(tasks.gaussian, 10, modes=2),
    "lotka_volterra": tasks.lotka_volterra,
}
