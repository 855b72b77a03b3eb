"""sbi's amortised methods, at sbi's default settings unless named here."""

import math
import time

import numpy as np
import torch
from numpy_models import MODELS, Model
from protocol import NUM_DRAWS, Job, Measurement, median_time, serve, timed
from sbi.inference import FMPE, NPE
from sbi.neural_nets import posterior_nn
from sbi.neural_nets.embedding_nets import FCEmbedding
from sbi.utils import BoxUniform

NUM_SIMULATIONS = 10_000
QUICK_SIMULATIONS = 500
# The paper's batch size. An epoch takes half as long as with sbi's default of 200.
BATCH_SIZE = 500
# The embedding network of the paper's BayesFlow baseline.
EMBEDDING = {"output_dim": 20, "num_layers": 2, "num_hiddens": 50}


class Deadline:
    """Makes a trainer stop at a given time too, keeping its best weights."""

    deadline = math.inf
    hit_limit = False

    def _converged(self, epoch: int, stop_after_epochs: int) -> bool:
        # sbi has no public hook between epochs, which is why its version is pinned.
        if super()._converged(epoch, stop_after_epochs):
            return True
        self.hit_limit = epoch > 0 and time.perf_counter() > self.deadline
        if self.hit_limit:
            self._neural_net.load_state_dict(self._best_model_state_dict)
        return self.hit_limit


class LimitedNPE(Deadline, NPE):
    pass


class LimitedFMPE(Deadline, FMPE):
    pass


def make_prior(model: Model) -> torch.distributions.Distribution:
    centre = torch.tensor(model.centre)
    if model.in_logs:
        normal = torch.distributions.Normal(centre, model.scale)
        return torch.distributions.Independent(normal, 1)
    return BoxUniform(centre - model.scale, centre + model.scale)


def make_trainer(
    method: str, prior: torch.distributions.Distribution, outputs: int
) -> LimitedNPE | LimitedFMPE:
    if method == "fmpe":
        return LimitedFMPE(prior, show_progress_bars=False)
    # The flow's tensors are so small that a second thread slows its training.
    torch.set_num_threads(1)
    embedding = torch.nn.Identity()
    if method == "npe_embedding":
        embedding = FCEmbedding(outputs, **EMBEDDING)
    flow = posterior_nn("nsf", embedding_net=embedding)
    return LimitedNPE(prior, flow, show_progress_bars=False)


def measure(job: Job) -> tuple[np.ndarray, Measurement]:
    torch.manual_seed(job.seed)
    rng = np.random.default_rng(job.seed)
    model = MODELS[job.task]
    prior, observed = make_prior(model), model.encode(job.observed)
    budget = QUICK_SIMULATIONS if job.quick else NUM_SIMULATIONS
    trainer = make_trainer(job.method, prior, observed.size)

    def train():
        trainer.deadline = time.perf_counter() + job.time_limit
        theta = prior.sample((budget,))
        outputs = torch.tensor(model.simulate(theta.numpy(), rng), dtype=torch.float32)
        trainer.append_simulations(theta, outputs).train(training_batch_size=BATCH_SIZE)
        return trainer.build_posterior()

    def answer(data: np.ndarray) -> np.ndarray:
        x = torch.tensor(data, dtype=torch.float32)
        draws = posterior.sample((NUM_DRAWS,), x=x, show_progress_bars=False)
        return model.decode(draws.numpy())

    posterior, training = timed(train)
    draws, sampling = timed(answer, observed)
    other = model.simulate(prior.sample((1,)).numpy(), rng)
    return draws, Measurement(
        first_call=training + sampling,
        # PyTorch compiles nothing, so training again costs what it did the first time.
        repeat_call=training + sampling,
        new_data=median_time(lambda _: answer(other), job.seed),
        evaluations=budget,
        hit_limit=trainer.hit_limit,
        note=f"{trainer.epoch} epochs",
    )


if __name__ == "__main__":
    serve(measure)
