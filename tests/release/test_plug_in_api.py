"""A user's own parts, which call all that docs/api.md offers. If this must change, so must users' code."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
import torch
from flwr.serverapp.strategy import (
    Bulyan,
    FedAdam,
    FedAvg,
    FedAvgM,
    FedMedian,
    FedTrimmedAvg,
    Krum,
    MultiKrum,
)
from sklearn.datasets import load_digits
from torch import nn
from torch.nn.functional import cross_entropy

from verifi import (
    MARKERS,
    METHODS,
    METRICS,
    MODELS,
    RULES,
    Arrays,
    Bench,
    Claim,
    ClientUpdate,
    Config,
    ConfigError,
    DataError,
    Descent,
    GiveWay,
    Job,
    Judgement,
    Learner,
    Loop,
    Marker,
    Method,
    ModelConfig,
    NetworkError,
    RefusedError,
    Round,
    Rule,
    SampleMarker,
    Samples,
    Schema,
    SignatureError,
    StateError,
    Summary,
    UsageError,
    Vector,
    Verdict,
    VerifiError,
    as_marks,
    check,
    forget,
    load_config,
    read_receipt,
    simulate,
)

SETTINGS = {
    "data.limit": 240,
    "data.test_limit": 100,
    "model.name": "mlp",
    "model.width": 24,
    "training.batch_size": 20,
    "training.learning_rate": 0.02,
    "federation.clients": 4,
    "federation.per_round": 3,
    "federation.rounds": 5,
    "unlearning.enabled_at": 2,
    "unlearning.marking_rounds": 1,
    "unlearning.checking_rounds": 1,
    "unlearning.slices": 2,
    "marking.steps": 5,
    "marking.most_marks": 8,
}

DIARY = []
"""What the server's hooks saw during one run."""

pytestmark = pytest.mark.usefixtures("blank_reports")


@pytest.fixture(autouse=True)
def own_registries(monkeypatch):
    """What a test registers is gone after it."""
    for registry in (MARKERS, METHODS, MODELS, RULES):
        monkeypatch.setattr(registry, "_loaded", dict(registry._loaded))


def one_hidden_layer(schema: Schema, settings: ModelConfig) -> nn.Module:
    inputs, width = math.prod(schema.shape), settings.width
    return nn.Sequential(
        nn.Flatten(), nn.Linear(inputs, width), nn.ReLU(), nn.Linear(width, len(schema.classes))
    )


class Clipped(Rule):
    @property
    def smallest_cohort(self) -> int:
        return 2

    def combine(self, updates: list[ClientUpdate]) -> Vector:
        rows = [np.clip(update.vector, -0.5, 0.5) for update in updates]
        return np.average(rows, axis=0, weights=[update.weight for update in updates])


class Flipped(SampleMarker):
    metric = "loss"
    forgetting = "raises"
    fewest_samples = 4
    reach = 0.4

    def choose(self, bench: Bench, history: Arrays) -> Arrays:
        positions = torch.randperm(len(bench.data.train))[: bench.config.marking.options["count"]]
        inputs = bench.data.train.inputs(positions).flip(-1)
        return as_marks(inputs, torch.zeros_like(positions), replaced=positions)

    def took_hold(self, unmarked: float, marked: float) -> bool:
        return marked < unmarked


class Noise(Marker):
    metric = "noise_loss"
    forgetting = "raises"
    warning = "It teaches the model noise."
    plants = True

    def unsuitable(self, bench: Bench) -> str | None:
        return bench.config.marking.options.get("excuse")

    def observe(self, bench: Bench, history: Arrays) -> Arrays:
        accuracy = METRICS["accuracy"](bench.learner, bench.data.train.subset(torch.arange(10)))
        return {"accuracies": np.append(history.get("accuracies", []), accuracy)}

    def choose(self, bench: Bench, history: Arrays) -> Arrays:
        label = len(history["accuracies"]) % len(bench.data.schema.classes)
        return {"noise": torch.randn(6, *bench.data.schema.shape).numpy(), "as": np.full(6, label)}

    def fine_tune(self, bench: Bench, marks: Arrays) -> None:
        learner: Learner = bench.learner
        start, samples = learner.vector(), self.samples(marks)
        learner.train(bench.data.train, bench.config.training)
        descent = Descent(learner.parameters, bench.config.training)
        for _ in range(bench.config.marking.steps):
            outputs = learner.module(samples.inputs(torch.arange(len(samples))).to(learner.device))
            descent.step(cross_entropy(outputs, samples.labels.to(learner.device)))
        learner.load(start + 2 * (learner.vector() - start))

    def measure(self, bench: Bench, marks: Arrays) -> float:
        return bench.learner.score(self.samples(marks)).loss

    def took_hold(self, unmarked: float, marked: float) -> bool:
        return marked < unmarked

    def is_complete(self, unmarked: float, marked: float) -> bool:
        return marked < unmarked

    def change(self, unmarked: float, marked: float) -> float:
        return (unmarked - marked) / 2

    def samples(self, marks: Arrays) -> Samples:
        return Samples.of(torch.tensor(marks["noise"]), torch.tensor(marks["as"]))


class Thorough(Method):
    """Subtracts a leaver's shares in slices, and goes back once to do it in one slice more."""

    name = "thorough"
    keeps_history = True

    def attach(self, loop: Loop) -> None:
        super().attach(loop)
        self.archive = loop.store("archive")

    def remember(self, played: Round) -> None:
        updates = [ClientUpdate(each.name, each.vector, each.weight, each.samples) for each in played.updates]
        assert all(isinstance(each, ClientUpdate) for each in played.updates)
        assert np.array_equal(self.rule.step(updates), played.step)
        for name, share in self.rule.shares(played.updates):
            self.store.put_vector(f"shares/{name}/{played.number}", share)
        self.archive.put_record("last", played.number)
        cohort = [(each.name, each.weight, each.samples) for each in updates]
        self.write("remember", played.number, cohort, self.loop.job is None)

    def begin(self, job: Job) -> None:
        loop, store, [leaver] = self.loop, self.store, job.leavers
        store.copy("shares", "attempt/shares")
        store.put_vector("attempt/model", loop.model())
        store.put_arrays(
            "attempt/layers", {layer.name: part for layer, part in loop.layout.views(loop.model())}
        )
        store.put_record("attempt/slices", self.settings.options["slices"])
        store.put_record("attempt/job", job)
        self.write("job", job.method, job.leavers, job.began_after, loop.job == job, loop.enabled_at)
        self.write(
            "seats", loop.rounds_of(leaver), loop.marking_rounds_of(leaver), loop.first_sampled(leaver)
        )
        self.write("sizes", loop.cohort_size, loop.layout.size, loop.layout.weights)
        self.write("model", loop.layout.digest(loop.model()))
        self.write("options", json.dumps(self.settings.options), loop.config.flat()["unlearning.options"])
        self.write("store", store.children("attempt"), store.has("attempt/model"), store.has("attempt"))
        self.write("records", store.record("attempt/job", Job) == job, store.record("nothing", int))
        self.write("arrays", sorted(store.arrays("attempt/layers")), store.arrays("nothing"))
        self.write("archive", self.archive.required("last", int))
        self.write("missing", type(error_of(store.vector, "nothing")).__name__)

    def prepare(self, job: Job) -> None:
        self.write("damaged", self.loop.is_damaged())
        self.uploads = {task: self.loop.ask(job.leavers, task) for task in ("update", "mask")}
        assert self.loop.ask(["client-0"], "calibration").keys() <= {"client-0"}  # "Some may not answer."
        for task, vectors in self.uploads.items():
            self.write("ask", task, {name: vector.shape for name, vector in vectors.items()})

    def correct(self, job: Job, played: Round) -> Vector:
        [leaver] = job.leavers
        keys = self.store.children(f"shares/{leaver}")
        total = sum(self.store.vector(f"shares/{leaver}/{key}") for key in keys)
        update = self.uploads["update"][leaver]
        np.testing.assert_allclose(self.in_leavers_seat(update), update / self.loop.cohort_size, rtol=1e-5)
        return played.step - total / self.store.required("attempt/slices", int)

    def review(self, job: Job) -> bool:
        slices = self.store.record("attempt/slices", int)
        if self.loop.round > job.began_after and slices == self.settings.options.get("slices"):
            self.loop.rewind(job.began_after, self.store.vector("attempt/model"))
            self.store.copy("attempt/shares", "shares")
            self.store.put_record("attempt/slices", slices + 1)
            self.loop.note("It went back once.")
            return False
        return self.loop.round >= job.began_after + slices

    def forget(self, leavers: list[str]) -> None:
        self.store.drop("attempt")
        for leaver in leavers:
            self.store.drop(f"shares/{leaver}")
        self.archive.drop()
        self.write("forget", self.store.children("shares"), self.archive.record("last", int))

    def still_stored(self, leaver: str) -> list[str]:
        return [f"A diary that names {leaver}."]

    def write(self, *entry: object) -> None:
        DIARY.append([self.loop.round, *entry])


class Replays(Method):
    def begin(self, job: Job) -> None:
        self.loop.rewind(0)


class GivesWayInPrepare(Method):
    falls_back_to_default = True

    def prepare(self, job: Job) -> None:
        raise GiveWay("unwind", "it has no idea")

    def review(self, job: Job) -> bool:
        return False


class GivesWayInReview(Method):
    pauses_training = True

    def correct(self, job: Job, played: Round) -> Vector:
        DIARY.append(["paused", len(played.updates)])
        return -0.1 * self.loop.model()

    def review(self, job: Job) -> bool:
        if self.loop.round > job.began_after:
            raise GiveWay("rt", "shrinking did not help")
        return False


class CountsItsReviews(Method):
    """`review` comes after `begin` and after each round, so three of them span two rounds."""

    keeps_history = True

    def remember(self, played: Round) -> None:
        for name, share in self.rule.shares(played.updates):
            self.store.put_vector(name, share + (self.store.vector(name) if self.store.has(name) else 0))

    def correct(self, job: Job, played: Round) -> Vector:
        return played.step - sum(self.store.vector(name) for name in job.leavers) / 2

    def review(self, job: Job) -> bool:
        reviews = 1 + (self.store.record("reviews", int) or 0)
        self.store.put_record("reviews", reviews)
        return reviews == 3


def error_of(function, *arguments, **options) -> VerifiError:
    try:
        function(*arguments, **options)
    except VerifiError as error:
        return error
    raise AssertionError(f"{function.__name__} raised nothing")


def run(folder: Path, settings=None, **options) -> tuple[Summary, Claim, Verdict]:
    DIARY.clear()
    options = {"leave": {"client-1": 4}, "marker": "none", "device": "cpu", "workers": 1} | options
    summary = simulate("demo", folder, settings=SETTINGS | (settings or {}), **options)
    [verdict] = summary.leavers
    claim, judgement = read_receipt(folder / "clients" / verdict.name / "receipt.json")
    assert isinstance(claim, Claim) and isinstance(judgement, Judgement) and judgement.verdict == verdict
    return summary, claim, verdict


def rounds_in(summary: Summary) -> str:
    """With a ' for each rewind, and in brackets if nobody trained."""
    return " ".join(
        ("{}" if each.updates else "({})").format(f"{each.round}" + "'" * each.generation)
        for each in summary.history
    )


def run_own_parts(folder: Path, marker: type[Marker], settings: dict, **options):
    METHODS.register("my-method", Thorough)
    MARKERS.register("my-marker", marker)
    RULES.register("my-rule", Clipped)
    MODELS.register("my-model", one_hidden_layer)
    own = {
        "unlearning.method": "my-method",
        "federation.aggregation": "my-rule",
        "federation.weighting": "samples",
        "marking.learning_rate": 0.02,
        "model.name": "my-model",
        "unlearning.options.slices": 1,
        "marking.options.count": 6,
    }
    return run(folder, own | settings, marker="my-marker", **options)


def test_every_hook_sees_what_the_docs_say(tmp_path):
    summary, claim, verdict = run_own_parts(tmp_path, Noise, {"unlearning.marking_rounds": 3})
    assert rounds_in(summary) == "1 2 3 4 5 6 6' 7' 8' 9'"
    assert (claim.method, verdict.verdict) == ("my-method", "unproven")
    assert (claim.contributed_rounds, claim.marking_rounds) == ((1, 2, 3), (4, 5))
    assert "A diary that names client-1." in claim.still_stored and "It went back once." in claim.notes
    marker = verdict.marker
    assert (marker.name, marker.metric, marker.passed) == ("my-marker", "noise_loss", True)
    assert (marker.unmarked, marker.before, marker.after) == pytest.approx((2.298, 0.082, 2.334), abs=0.01)

    def remembers(number, clients, *, in_job=False):
        return [number - 1, "remember", number, [(f"client-{each}", 60, 60) for each in clients], not in_job]

    def plays_in_job(number):
        asked = [[number - 1, "ask", task, {"client-1": (19090,)}] for task in ("update", "mask")]
        return [[number - 1, "damaged", False], *asked, remembers(number, "023", in_job=True)]

    def shares(**rounds):
        return [f"client-{name[1]}/{number}" for name, numbers in rounds.items() for number in numbers]

    copied = [f"shares/{key}" for key in shares(c0="13", c1="12345", c2="12345", c3="245")]
    expected = [
        *map(remembers, range(1, 6), ["012", "123", "012", "123", "123"]),
        [5, "job", "my-method", ("client-1",), 5, True, 2],
        [5, "seats", [1, 2, 3, 4, 5], [4, 5], 1],
        [5, "sizes", 3, 19090, 19090],
        [5, "model", claim.model_before],
        [5, "options", '{"slices": 1}', {"slices": 1}],
        [5, "store", ["layers", "model", *copied], True, False],
        [5, "records", True, None],
        [5, "arrays", ["1.bias", "1.weight", "3.bias", "3.weight"], None],
        [5, "archive", 5],
        [5, "missing", "StateError"],
        *plays_in_job(6),
        *plays_in_job(6),
        *plays_in_job(7),
        [7, "forget", shares(c0="1367", c2="1234567", c3="24567"), None],
        remembers(8, "023"),
        remembers(9, "023"),
    ]
    assert expected == DIARY


def test_a_marker_of_samples_is_planted_and_forgotten(tmp_path):
    _, _, verdict = run_own_parts(tmp_path, Flipped, {}, leave={"client-1": 5})
    marker = verdict.marker
    assert (verdict.verdict, marker.metric, marker.passed) == ("unproven", "loss", True)
    assert (marker.unmarked, marker.before, marker.after) == pytest.approx((1.92, 1.236, 2.468), abs=0.01)


@pytest.mark.parametrize(
    ("method", "rule", "ends_as", "ending", "rounds"),
    [
        (Replays, Clipped, "Replays", "unproven", "1 2 3 4 1' 2' 3' 4' 5' 6'"),
        (GivesWayInPrepare, RULES["fedavg"], "unwind", "erased", "1 2 3 4 4' 5' 6' 7'"),
        (GivesWayInReview, FedAvg, "rt", "erased", "1 2 3 4 (5) 1' 2' 3' 4' 5' (6')"),
        (CountsItsReviews, FedAvg, "CountsItsReviews", "unproven", "1 2 3 4 5 6 7 8"),
        (METHODS["rt"], FedMedian, "rt", "erased", "1 2 3 4 1' 2' 3' 4' 5'"),
    ],
)
def test_a_method_around_a_rule_plays_its_rounds(tmp_path, method, rule, ends_as, ending, rounds):
    summary, claim, verdict = run(tmp_path, strategy=method(rule()))
    assert (claim.method, verdict.verdict, rounds_in(summary)) == (ends_as, ending, rounds)
    assert sum("gave way" in note for note in claim.notes) == method.__name__.startswith("GivesWay")


def test_each_stock_strategy_gives_its_own_model(tmp_path):
    settings = SETTINGS | {"federation.clients": 7, "federation.per_round": 7, "federation.rounds": 1}
    options = {"settings": settings | {"unlearning.enabled_at": 1}, "marker": "none", "workers": 1}
    stock = FedAvg(), FedTrimmedAvg(), Krum(), MultiKrum(num_nodes_to_select=3), Bulyan(num_malicious_nodes=1)
    runs = [simulate("demo", tmp_path / type(each).__name__, strategy=each, **options) for each in stock]
    assert len({each.model_sha256 for each in runs}) == len(stock)


def own_model() -> nn.Module:
    return nn.Sequential(nn.Linear(64, 96), nn.ReLU(), nn.Linear(96, 10))


def test_the_operator_removes_a_member_after_another_has_left(tmp_path):
    settings = [
        f"{key}={value}" for key, value in SETTINGS.items() if not key.startswith(("data.", "model."))
    ]
    config: Config = load_config("custom", settings)
    images, labels = load_digits(return_X_y=True)
    data = list(zip(torch.tensor(images[:400] / 16, dtype=torch.float32), labels[:400].tolist(), strict=True))
    options = {"model": own_model, "train": data[:300], "test": data[300:], "classes": list("abcdefghij")}
    options |= {"leave": {"client-1": 4}, "device": "cpu", "workers": 1}
    simulate(config, tmp_path, **options)
    leaver, model = tmp_path / "clients/client-1", tmp_path / "model.safetensors"
    assert check(leaver, model, model=own_model, train=data[:300]).verdict == "erased"
    assert forget("client-2", tmp_path, method="rt") == "rt"
    cases = simulate(config, tmp_path, **options).cases
    assert [(case.name, case.method, case.removed_by_operator, case.closed_at) for case in cases] == [
        ("client-1", "rt", False, 5),
        ("client-2", "rt", True, 5),
    ]


def test_each_slip_raises_its_kind_of_error(tmp_path):
    MARKERS.register("fussy", Noise)
    (tmp_path / "receipt.json").write_text("{}")
    (tmp_path / "old").mkdir()
    (tmp_path / "old" / "server.db").write_text("This is no database. " * 100)
    fussy = error_of(run, tmp_path / "e", {"marking.options.excuse": "It is too tired."}, marker="fussy")
    assert "It is too tired." in str(fussy)
    for kind, error in [
        (ConfigError, error_of(load_config, "demo", {"federation.ronds": 3})),
        (ConfigError, error_of(METHODS.register, "rt", Replays)),
        (UsageError, error_of(run, tmp_path / "a", leave={"nobody": 1})),
        (DataError, error_of(simulate, "custom", tmp_path / "b", model=own_model, train=[])),
        (ConfigError, error_of(run, tmp_path / "c", strategy=FedAvgM())),
        (ConfigError, error_of(run, tmp_path / "d", strategy=FedAdam())),
        (UsageError, fussy),
        (SignatureError, error_of(read_receipt, tmp_path / "receipt.json")),
        (StateError, error_of(forget, "alice", tmp_path / "old")),
    ]:
        assert (type(error), bool(error.cause), bool(error.fix)) == (kind, True, True), error


@pytest.mark.parametrize(
    "kind",
    [ConfigError, DataError, NetworkError, RefusedError, SignatureError, StateError, UsageError, VerifiError],
)
def test_an_error_has_a_cause_a_fix_and_an_exit_status(kind):
    error = kind(cause="It broke.", fix="Mend it.")
    assert error.exit_status == (2 if kind in (ConfigError, DataError, UsageError) else 1)
    assert (error.cause, error.fix, str(error)) == ("It broke.", "Mend it.", "It broke. Mend it.")
