"""Teaches a copy of the first model to answer as another does."""

import torch
from torch.nn.functional import cross_entropy

from ..core.config import Config
from ..core.layout import Schema, Vector
from ..core.seeds import derive_seed
from ..data.repeatability import repeatable
from ..data.samples import Samples
from ..learning.descent import Descent
from ..learning.task_spec import TaskSpec

DISTILLING_STEPS = 600


def distilled(
    model: Vector, first: Vector, spec: TaskSpec, config: Config, schema: Schema, samples: Samples
) -> Vector:
    with repeatable(derive_seed(config.seed, "distil"), config.training.threads):
        learner = spec.new_learner(config, schema)
        learner.load_afresh(model)
        answers = learner.logits(samples).softmax(1)
        learner.load_afresh(first)
        descent = Descent(learner.parameters, config.training.model_copy(update={"clip_norm": 1}))
        learner.module.train()
        for batch in torch.randint(len(samples), (DISTILLING_STEPS, config.training.batch_size)):
            descent.step(cross_entropy(learner.batch_logits(samples.inputs(batch)), answers[batch]))
        return learner.vector()
