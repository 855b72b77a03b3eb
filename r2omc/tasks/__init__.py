"""The models of the R2OMC paper, each with a reference posterior to check against.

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
from ._lotka_volterra import lotka_volterra
from ._sbibm import SbibmObservation, read_sbibm
from ._slcp import slcp
from ._task import Task
from ._two_moons import two_moons

__all__ = [
    "SbibmObservation",
    "Task",
    "checkerboard_camera",
    "gaussian",
    "lotka_volterra",
    "pixelwise_camera",
    "read_sbibm",
    "slcp",
    "two_moons",
]
