"""The models of the R2OMC paper and of sbibm, each with a reference posterior.

```python
from r2omc import R2OMC, tasks

task = tasks.slcp()
theta, observed = task.observe(jr.key(0))
posterior = R2OMC(task.simulator, task.prior)(observed)
truth = task.reference(observed, jr.key(1), 1000)
```

The reference samplers use the exact likelihood and share no code with the
inference that they judge.
"""

from ._camera import checkerboard_camera, pixelwise_camera
from ._gaussian import gaussian
from ._glm import bernoulli_glm
from ._location import gaussian_linear, gaussian_mixture
from ._lotka_volterra import lotka_volterra
from ._sbibm import SBIBM_TASKS, SbibmObservation, read_sbibm, sbibm_task
from ._sir import sir
from ._slcp import slcp
from ._task import Task
from ._two_moons import two_moons

__all__ = [
    "SBIBM_TASKS",
    "SbibmObservation",
    "Task",
    "bernoulli_glm",
    "checkerboard_camera",
    "gaussian",
    "gaussian_linear",
    "gaussian_mixture",
    "lotka_volterra",
    "pixelwise_camera",
    "read_sbibm",
    "sbibm_task",
    "sir",
    "slcp",
    "two_moons",
]
