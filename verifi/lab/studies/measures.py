"""Measures a finished run, as only a researcher can: with the leaver's secrets and everyone's data."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from statistics import StatisticsError, correlation

import numpy as np
import torch

from ...client.marking import Marking
from ...client.state import ClientState
from ...client.trainer import Trainer, TrainingRuntime
from ...core.config import Config
from ...core.coordinator.ledger import LEDGER
from ...core.evidence.verdict import TracerResult
from ...core.layout import Vector, dot, norm
from ...core.member.conclusions import tracer_result
from ...core.member.detector import BEFORE_NOTICE
from ...core.member.verifier import Verifier
from ...core.record import partition_of
from ...core.seeds import repeatable
from ...core.summary import Findings, Summary
from ...learning.learner import Learner
from ...learning.task_spec import TaskSpec
from ...markers.backdoor import Backdoor, patch_side
from ...markers.marker import Bench
from ...markers.metrics import METRICS, accuracy, finite
from ...markers.registry import MARKERS
from ...server.state import ServerState
from ...storage.folder import StateFolder
from ...strategies.chain import chosen_strategy, corrects_from_ledger, histories_for
from ...strategies.registry import METHODS
from .baseline_tests import attention_images, membership, with_trigger
from .names import PAPER_METRICS
from .plan import Run
from .planting import PlantedTaskSpec
from .recording import Recorder
from .results import CurvePoint, Measurements, Result, UnsuitableError

MOST_SAMPLES = 1000

Models = Mapping[str, Vector | None]


def require_suitable_marker(run: Run, folder: Path, spec: TaskSpec) -> None:
    """What the leaver would have said on joining, had it joined with this marker."""
    own = spec.partitions(run.config, None)[partition_of(run.leaver, run.config.federation.clients)]
    with ServerState(folder) as server, repeatable(0):
        learner = spec.new_learner(run.config, own.schema)
        learner.load(server.store.vector("first"))
        if why := MARKERS[run.marker]().unsuitable(Bench(learner, own, run.config)):
            raise UnsuitableError(f"Marker {run.marker} is of no use here: {why}")


def stored_bytes(folder: Path, config: Config) -> int:
    """What the server keeps for a method. The folder may also hold the histories of others."""
    _, chosen = chosen_strategy(config, None)
    patterns = set()
    for name in {chosen.name, *histories_for(config, chosen)}:
        patterns.add(f"methods/{name}/*")
        method = METHODS[name](chosen.rule)
        if method.keeps_history and corrects_from_ledger(method, config):
            # The ledger belongs to the round loop.
            patterns.add(f"server/{LEDGER}/books/*")
    with ServerState(folder) as server:
        return _bytes_under(server.folder, *patterns)


def measure(recorder: Recorder, summary: Summary, spec: TaskSpec, device: str, more: Measurements) -> Result:
    """`more` has the figures that are not taken from the run's own folder."""
    run = recorder.run
    with ServerState(recorder.folder) as server:
        last = server.store.vector("published")
    with ClientState(recorder.folder / "clients" / run.leaver, durable=False) as state:
        federation, findings = state.federation(), state.findings()
        assert federation
        member = Trainer(state, TrainingRuntime(spec, device), federation)
        assert member.marking
        splits = spec.splits(run.config, federation.data_schema)
        partitions = spec.partitions(run.config, federation.data_schema)
        models = dict(_milestones(recorder, findings)) | {"end": last}
        figures = _training(summary)
        if tracer := findings.verdict.tracer if findings else _of_tracer(state, last):
            figures["z_before"] = tracer.baseline_z
            figures |= tracer.model_dump(include={"z", "retained", "retained_upper"})
        figures |= _of_marker(member.marking, findings, recorder.equal)
        figures |= _movement(member, models.get("before"), models.get("after"))
        figures["equal_round"] = None if recorder.equal is None else recorder.equal_round
        if recorder.equal is not None:
            models["equal"] = recorder.equal
            found = _in_round(recorder.equal_round, recorder.equal, summary, state)
            found |= _movement(member, models.get("before"), recorder.equal)
            figures |= {f"{name}_equal": value for name, value in found.items()}
        figures["marks_bytes"] = _bytes_under(state.folder, "client/marks", "client/history")
        with member.marking.bench(last, 0) as bench:
            learner, own, images = bench.learner, bench.data.train, {}
            found = _of_each(learner, models, lambda: {m: METRICS[m](learner, own) for m in PAPER_METRICS})
            figures |= {f"data_{name}": value for name, value in found.items()}
            curve = tuple(_curve(bench, recorder, findings))
            figures["marker_correlation"] = _correlation(curve, member.marking.marker.forgetting)
            # A table's rows are scaled by their holder's own, so only those can be compared.
            if test := bench.data.test if splits.schema.kind == "table" else splits.test or bench.data.test:
                unseen = test.subset(torch.randperm(len(test))[:MOST_SAMPLES])
                other = partitions[((member.settings.partition or 0) + 1) % len(partitions)].train
                late = {when: models.get(when) for when in ("end", "equal")}
                found = _of_each(learner, late, lambda: membership(learner, own, other, unseen))
                figures |= {name.removesuffix("_end"): value for name, value in found.items()}
                if isinstance(member.marking.marker, Backdoor) and (marks := state.marker_arrays("marks")):
                    corner = torch.tensor(marks["inputs"][0, ..., -patch_side(bench) :, -patch_side(bench) :])
                    if patched := with_trigger(unseen, corner, run.config.marking.target_class):
                        figures |= _of_each(learner, models, lambda: {"backdoor": accuracy(learner, patched)})
                        images = attention_images(bench, patched, models)
    figures |= more
    why = _why_diverged(summary, splits.train.labels)
    gave_way = any(case.method != run.config.method for case in summary.cases)
    return Result(
        status="diverged" if why else "gave way" if gave_way else "finished",
        why=why or " ".join(note for case in summary.cases for note in case.notes),
        verdict=findings.verdict if findings else None,
        model_sha256=summary.model_sha256,
        figures={name: None if value is None else finite(float(value)) for name, value in figures.items()},
        curve=curve,
        pictures=images,
    )


def measure_planted(spec: PlantedTaskSpec, config: Config, models: Models) -> Measurements:
    data = spec.planted(config, None)
    with repeatable(0, config.training.threads):
        learner = spec.new_learner(config, data.partitions[0].schema)
        return _of_each(learner, models, lambda: data.figures(learner))


def _of_each(learner: Learner, models: Models, take: Callable[[], Measurements]) -> Measurements:
    """Loads each model that there is, and takes figures of it. Their names end with the model's."""
    figures: Measurements = {}
    for when, model in models.items():
        if model is not None:
            learner.load(model)
            figures |= {f"{name}_{when}": value for name, value in take().items()}
    return figures


def _bytes_under(folder: StateFolder, *patterns: str) -> int:
    total = 0
    for pattern in patterns:
        files = folder.execute("SELECT DISTINCT file FROM arrays WHERE key GLOB ?", pattern)
        [(records,)] = folder.execute("SELECT total(length(json)) FROM records WHERE key GLOB ?", pattern)
        total += int(records) + sum((folder.path / "arrays" / file).stat().st_size for (file,) in files)
    return total


def _milestones(recorder: Recorder, findings: Findings | None) -> Iterator[tuple[str, Vector]]:
    """The paper's t_m and t_u: the last model before unlearning, and the first after it."""
    for name, stage in (("before", "baseline"), ("after", "check")):
        rounds = [each.round for each in findings.checkpoints if each.stage == stage] if findings else []
        if rounds and (model := recorder.shown(stage, rounds[0])) is not None:
            yield name, model


def _training(summary: Summary) -> Measurements:
    figures: Measurements = {"rounds": summary.rounds, "accuracy": summary.accuracy, "loss": summary.loss}
    for case in summary.cases:
        if case.unlearned_at is not None and case.unlearning_began_after is not None:
            began, ended = case.unlearning_began_after, case.unlearned_at
            rounds = [each for each in summary.history if each.generation or each.round > began]
            rounds = [each for each in rounds if each.round <= ended]
            figures["marking_rounds"] = began - (case.marking_began_after or 0)
            figures["unlearning_rounds"] = len(rounds)
            figures["unlearned_at"] = ended
            figures["accuracy_before"] = case.accuracy_before
            figures["accuracy_after"] = rounds[-1].accuracy if rounds else case.accuracy_before
    return figures


def _of_tracer(state: ClientState, model: Vector) -> TracerResult | None:
    reference = state.evidence().reference if state.findings() else None
    return tracer_result(Verifier(state).detect(model, reference), reference.detection if reference else None)


def _of_marker(marking: Marking, findings: Findings | None, equal: Vector | None) -> Measurements:
    if not (findings and (marker := findings.verdict.marker)):
        return {}
    after = next((each.marker for each in findings.checkpoints if each.stage == "check"), None)
    later = {"after": after, "last": marker.after, "equal": None if equal is None else marking.measure(equal)}
    figures = marker.model_dump(include={"unmarked", "before", "took_hold", "passed"}) | later
    # An effect is how far the metric has moved towards forgetting.
    sign = 1 if marking.marker.forgetting == "raises" else -1
    for when, value in later.items():
        effect = None if value is None or marker.before is None else sign * (value - marker.before)
        figures[f"effect_{when}".removesuffix("_after")] = effect
    return {f"marker_{name}": value for name, value in figures.items()}


def _in_round(number: int, model: Vector, summary: Summary, state: ClientState) -> Measurements:
    played = next(each for each in reversed(summary.history) if each.round == number)
    figures: Measurements = {"accuracy": played.accuracy, "loss": played.loss}
    for case in summary.cases:
        figures["unlearned"] = None if case.unlearned_at is None else case.unlearned_at <= number
    if tracer := _of_tracer(state, model):
        figures |= {"z": tracer.z, "retained": tracer.retained}
    return figures


def _movement(member: Trainer, before: Vector | None, after: Vector | None) -> Measurements:
    if before is None or after is None:
        return {}
    before, after = before[: member.layout.weights], after[: member.layout.weights]
    lengths = norm(before) * norm(after)
    return {"distance": norm(after - before), "cosine": dot(before, after) / lengths if lengths else None}


def _curve(bench: Bench, recorder: Recorder, findings: Findings | None) -> Iterator[CurvePoint]:
    for seen in findings.checkpoints if findings else ():
        score = None
        if (model := recorder.shown(seen.stage, seen.round)) is not None:
            bench.learner.load(model)
            score = bench.learner.score(bench.data.train)
        yield CurvePoint(
            stage=seen.stage,
            round=seen.round,
            marker=seen.marker,
            z=seen.z.get(BEFORE_NOTICE),
            retained=seen.retained,
            data_accuracy=score.accuracy if score else seen.accuracy,
            data_loss=finite(score.loss) if score else None,
        )


def _correlation(curve: Sequence[CurvePoint], forgetting: str) -> float | None:
    """With the loss on the leaver's data if forgetting raises the metric, and otherwise with accuracy."""
    points = [each for each in curve if each.marker is not None and each.data_loss is not None]
    on_data = [each.data_loss if forgetting == "raises" else each.data_accuracy for each in points]
    try:
        return correlation([each.marker or 0 for each in points], [value or 0 for value in on_data])
    except StatisticsError:
        return None


def _why_diverged(summary: Summary, labels: torch.Tensor) -> str | None:
    # A round of s2u has no updates but takes a step, and a round that was dropped has neither.
    dropped = sum(not each.updates and not each.step_length for each in summary.history)
    if dropped and summary.warnings:
        return f"{dropped} rounds gave no usable step. {summary.warnings[-1]}"
    if summary.accuracy is None:
        return None
    if summary.loss is None:
        return "The loss is not finite."
    priors = labels.unique(return_counts=True)[1].numpy() / len(labels)
    if summary.loss >= -0.99 * float(priors @ np.log(priors)) and summary.accuracy <= priors.max() + 0.05:
        return f"The model is no better than guessing: its accuracy is {summary.accuracy:.1%}."
    return None
