"""An earlier name, until its importers have moved."""

from types import SimpleNamespace

from .trainer import Trainer


def BuiltInTrainer(state, runtime, federation):
    trainer = Trainer(state, runtime, federation)
    trainer.measure_marks = trainer.marking.measure
    runtime.built_in = SimpleNamespace(bench=lambda *given: trainer.marking.bench(*given[2:]))
    return trainer
