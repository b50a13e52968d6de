"""What docs/api.md offers to a plug-in works, or says why not."""

import numpy as np
import pytest

import verifi
from support import AS_IT_IS, few, simulate, warnings_in
from verifi.client.state import ClientState
from verifi.core.member.tracer import Tracer

LEAVE = {"client-2": 3}


def run(out, method, **changes):
    return simulate(few(**changes), out, leave=LEAVE, options={"strategy": method(verifi.RULES["fedavg"]())})


class Asks(verifi.Method):
    def correct(self, job, played):
        return played.step


def test_members_calibrate_for_any_method_and_trace_what_they_send(tmp_path, caplog):
    got = {}

    class Calibrates(Asks):
        def prepare(self, job):
            got.update(
                self.loop.ask(["client-0", "client-1", "client-2"], "calibration"), at=self.loop.round + 1
            )

    run(tmp_path, Calibrates)
    assert set(got) == {"client-0", "client-1", "at"}
    assert warnings_in(caplog) == ["No calibration came from client-2: only members that stay send one."]
    with ClientState(tmp_path / "clients" / "client-0") as state:
        noise = Tracer(state.secret_for("tracer"), len(got["client-0"])).noise(got["at"])
        assert got["at"] in [trace.round for trace in state.traces()]
    assert np.corrcoef(noise, got["client-0"])[0, 1] > 0.3


def test_an_unknown_task_is_named(tmp_path):
    class Misspells(Asks):
        def prepare(self, job):
            self.loop.ask(job.leavers, "calibrate")

    with pytest.raises(verifi.UsageError, match="Did you mean calibration"):
        run(tmp_path, Misspells)


def test_the_store_has_a_record_that_was_put_on_it(tmp_path):
    seen = []

    class Keeps(verifi.Method):
        def begin(self, job):
            seen.append(self.store.has("count"))
            self.store.put_record("count", 3)
            seen.extend([self.store.has("count"), self.store.has("coun")])

    run(tmp_path, Keeps)
    assert seen == [False, True, False]


@pytest.mark.parametrize(
    ("read", "warned"),
    [
        (lambda options: (options.get("share", 1), options["rate"]), True),
        (lambda options: ("shre" in options, options["rate"]), False),
        (lambda options: dict(**options), False),
    ],
)
def test_a_methods_option_that_is_never_read_is_pointed_out(tmp_path, caplog, read, warned):
    class Reads(verifi.Method):
        def begin(self, job):
            read(self.settings.options)

    run(tmp_path, Reads, unlearning__options={"shre": 0.5, "rate": 2})
    warning = "unlearning.options.shre had no effect: the method Reads never read it. Did you mean share?"
    assert warnings_in(caplog) == [warning] * warned


def test_a_markers_option_that_is_never_read_is_pointed_out(tmp_path, caplog):
    class Reads(verifi.MARKERS["em"]):
        def choose(self, bench, history):
            options = bench.config.marking.options
            assert (options.get("angle", 180), options["count"]) == (180, 2)
            return super().choose(bench, history)

    verifi.MARKERS.register("reads", Reads)
    simulate(
        few(marking__options={"angel": 90, "count": 2}),
        tmp_path,
        leave=LEAVE,
        marker="reads",
        options=AS_IT_IS,
    )
    assert warnings_in(caplog) == [
        "marking.options.angel had no effect: the marker reads never read it. Did you mean angle?"
    ]
