"""A federation of the real coordinator, methods and verifiers, in memory and without faults."""

from contextlib import suppress
from types import SimpleNamespace

import numpy as np

from fault_simulation.members import answer
from fault_simulation.memory import MemoryClient, MemoryServer
from verifi.configuration.loading import load_config
from verifi.core import messages
from verifi.core.coordinator.actions import Send
from verifi.core.coordinator.chain import proof_at, published_head
from verifi.core.coordinator.coordinator import Coordinator
from verifi.core.coordinator.prover import proof_of
from verifi.core.errors import ProtocolError
from verifi.core.evidence.audit import ModelFile, audit
from verifi.core.evidence.receipt import Receipt
from verifi.core.evidence.verdict import Withdrawal
from verifi.core.layout import Layer, Layout
from verifi.core.member.state import FederationInfo, MemberSettings, WithdrawalRequest
from verifi.core.member.verifier import Verifier
from verifi.strategies.chain import MethodChain, chosen_strategy, histories_for

LAYOUT = Layout(
    layers=(
        Layer(name="weight", shape=(60, 68), role="weight"),
        Layer(name="bias", shape=(16,), role="weight"),
    )
)
_STATISTICS = (
    Layer(name="running_mean", shape=(3,), role="buffer"),
    Layer(name="running_var", shape=(3,), role="variance"),
    Layer(name="num_batches_tracked", shape=(), role="integer", dtype="int64"),
)
WITH_BATCH_NORM = Layout(layers=(*LAYOUT.layers, *_STATISTICS), norms={"": 0.1})
WITH_BUFFERS = Layout(
    layers=(*WITH_BATCH_NORM.layers, Layer(name="codes", shape=(2,), role="buffer")), norms={"": 0.1}
)
NAMES = ("ada", "bo", "cy", "di")
BRIEF = {"enabled_at": 0, "marking_rounds": 1, "slices": 2, "checking_rounds": 2}


class Federation:
    """`federation__rounds=3` stands for the key federation.rounds. Updates are noise, so none repairs."""

    scorer = None

    def __init__(
        self, names=NAMES, *, strategy=None, member=(), seed=0, layout=LAYOUT, first_size=1, **changes
    ):
        settings = {"federation.clients": len(names), "federation.per_round": len(names)}
        settings |= {f"unlearning.{key}": value for key, value in BRIEF.items()}
        settings |= {key.replace("__", "."): value for key, value in changes.items()}
        self.config, method = chosen_strategy(load_config("demo", settings), strategy)
        self.noise, self.step_size, self.off = np.random.default_rng(seed), 0.01, set()
        self.layout, self.refusals = layout, []
        self.first = layout.repaired(first_size * self.noise.standard_normal(layout.size, np.float32))
        self.server, self.clients, self._member = MemoryServer(b"s" * 32), {}, dict(member)
        self.server.store.put_record("layout", layout)
        self.server.store.put_record("histories", histories_for(self.config, method))
        for key in ("first", "model", "published"):
            self.server.store.put_vector(key, self.first)
        self.methods = methods = MethodChain(method, self.server, self.config, self._send)
        self.presence = SimpleNamespace(
            absent=set(), connected=set(), awaits_late_update=lambda name: False, too_slow=set
        )
        self.context = methods.loop
        self.coordinator = Coordinator(methods.loop, methods, self.presence, score=type(self).scorer)
        self.models = {}
        for name in names:
            self.join(name, f"{name} {seed}".encode())

    def join(self, name, secret):
        client = self.clients[name] = MemoryClient(MemberSettings(name=name, **self._member), secret)
        joined = FederationInfo(
            server_key=self.server.signing_key().public,
            config=self.config,
            layout=self.layout,
            scales_updates=self.coordinator.scales_updates(),
        )
        Verifier(client).join(joined, self.first)
        Verifier(client).examine_first_model(lambda first: True)
        self.coordinator.members.admit(name, client.signing_key().public)
        self.switch(name, on=True)

    def switch(self, name, *, on):
        self.presence.absent.discard(name)
        (self.presence.connected.add if on else self.presence.connected.discard)(name)
        if on:
            self.coordinator.connected(name)

    def play(self, rounds=1):
        for _ in range(rounds):
            for steps in (self.coordinator.attend_to_cases(), self.coordinator.train()):
                for action in steps:
                    model = self.server.store.vector("published")
                    self.models[self.layout.digest(model)] = model
                    if isinstance(action, Send):
                        self._send(action)
        return self

    def give_notice(self, *names):
        for name in names:
            Verifier(self.clients[name]).give_notice()
            self.coordinator.heard_from(Verifier(self.clients[name]).status())

    def finish(self):
        for _ in range(200):
            if not self.server.is_busy():
                return self
            self.play()
        raise AssertionError(f"The case does not end. Refusals: {self.refusals[-3:]}")

    def leave(self, name):
        self.give_notice(name)
        return self.finish().verdict(name)

    def begin_withdrawal(self, *names):
        for client in map(self.clients.get, names):
            client.withdrawal_request.put(WithdrawalRequest(withdrawal=Withdrawal(number=client.segment())))
            Verifier(client).give_notice(withdraws=True)
            self.coordinator.heard_from(Verifier(client).status())
        return self

    def withdraw(self, name):
        self.begin_withdrawal(name).finish()
        return self.verdict(name, self.clients[name].segment() - 1)

    def catch_up(self):
        while self.server.catch_ups():
            latest = self.server.position().latest
            assert self.play().server.position().latest > latest, "no round is played"
        return self

    def state_of(self, name, withdrawal=None):
        return self.clients[name].past_segments()[withdrawal - 1] if withdrawal else self.clients[name]

    def verdict(self, name, withdrawal=None):
        return self.state_of(name, withdrawal).findings().verdict

    def case(self, name):
        return next(case for case in self.server.cases(settled_too=True) if case.name == name)

    def receipt(self, name):
        """The server's copy."""
        case = self.case(name)
        return Receipt(
            claim=case.attempt.claim, verdict=case.attempt.verdict, proof=proof_of(self.server, case)
        )

    def proof(self):
        """Of the published model."""
        return proof_at(self.server, published_head(self.server))

    def audit(self, receipt, model, members=None, proof=None):
        return audit(receipt, ModelFile.of(model, self.layout), None, members, proof)

    def update_of(self, name, model, samples):
        update = self.step_size * self.noise.standard_normal(self.layout.size, np.float32)
        if self.layout.norms:
            change, now = self.layout.named(update), self.layout.named(model)
            for statistic in ("running_mean", "running_var"):
                change[statistic][...] = 0.1 * (len(name) - now[statistic])
            change["num_batches_tracked"][...] = 1
        return update

    def answer(self, name, task, model):
        samples = 40 * len(name)
        return answer(
            Verifier(self.clients[name]),
            task,
            model,
            lambda *_: (self.update_of(name, model, samples), samples),
        )

    def status_of(self, name):
        return Verifier(self.clients[name]).status()

    def _send(self, action):
        action.unanswered = action.tasks.keys() - self.presence.connected
        self.presence.absent |= action.unanswered
        for name in sorted(action.tasks.keys() - action.unanswered):
            try:
                said, update = self.answer(name, *action.tasks[name])
            except ProtocolError as error:
                self.refusals.append((name, error.cause))
                continue
            status = self.status_of(name)
            with suppress(ProtocolError):
                action.receive(messages.Reply(status=status, answer=said), update)
            self.coordinator.heard_from(status)
