"""r2omc with no settings, called as its README calls it."""

import jax.random as jr
import numpy as np
from jax_models import TASKS
from protocol import NUM_DRAWS, Job, Measurement, median_time, serve, timed

import r2omc


def measure(job: Job) -> tuple[np.ndarray, Measurement]:
    task, observed = TASKS[job.task](), np.asarray(job.observed, np.float32)
    pipeline, setup = timed(r2omc.R2OMC, task.simulator, task.prior)

    def infer(seed: int):
        inference_key, draw_key = jr.split(jr.key(seed))
        posterior = pipeline(observed, key=inference_key)
        return posterior, np.asarray(posterior.sample(draw_key, NUM_DRAWS))

    (posterior, draws), seconds = timed(infer, job.seed)
    label = "exact" if posterior.diagnostics.exact else "approximate"
    return draws, Measurement(
        first_call=setup + seconds,
        repeat_call=median_time(infer, job.seed),
        evaluations=int(posterior.diagnostics.simulator_evaluations),
        note=f"{label}, ESS {float(posterior.ess):.0f}",
    )


if __name__ == "__main__":
    serve(measure)
