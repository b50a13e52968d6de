"""One federation from one seed: its settings, who leaves or withdraws when, and every fault.

Time is a count of ticks. Faults stop after a while, and from then on every request must come to an end.
"""

import heapq
import itertools
import random
from collections import Counter

from verifi.core import messages
from verifi.core.config import Config
from verifi.core.coordinator import actions
from verifi.core.coordinator.coordinator import Coordinator
from verifi.core.coordinator.members import departure_of, is_retrained, may_return, refusal_of
from verifi.core.coordinator.prover import awaiting_witness
from verifi.core.errors import ProtocolError
from verifi.core.evidence.chain import Link, name_of, opened
from verifi.core.evidence.proof import attestation_of
from verifi.core.evidence.verdict import Withdrawal
from verifi.core.layout import Schema
from verifi.core.lifecycle import Phase
from verifi.core.member.attempts import ask_to_retrain
from verifi.core.member.state import MemberSettings, WithdrawalRequest
from verifi.strategies.chain import MethodChain, chosen_strategy, histories_for

from .invariants import REQUEST_ENDS, Invariants, require
from .members import NAMES, NoMarker, SeparateVerifier, answer, first_model, layout_with
from .memory import Crash, MemoryClient, MemoryServer

DEADLINE = 6
"""Ticks that the server waits for replies."""
CALM_TICKS = 3000
SCHEMA = Schema(kind="tensors", shape=(1,), classes=("a", "b"))
WEAK = ["nf", "igs", "cgs", "ggs", "dp", "s2u"]
METHODS = ["unwind"] * 8 + ["rt", "rtb"] * 3 + ["federaser"] * 2 + WEAK
WAYS_OUT = {"ask": 8, "leave at": 6, "remove": 5, "ask, remove": 2, "ask, give up": 1, "ask, vanish": 1}
WITH_WITHDRAWALS = 1_000_000
"""From this seed on, members also withdraw."""
WITH_RETRAINING = 2_000_000
"""From this seed on, members and the operator also ask for retraining. Only odd seeds have withdrawals."""
SEGMENTS = 3
EXACT, NEEDING_THREE = ("unwind", "rt", "rtb", "federaser"), ("krum", "trimmed-mean")


def random_config(chance, methods):
    method = chance.choice(methods)
    rule = chance.choice(["fedavg"] * 4 + ["krum", "median", "trimmed-mean"]) if method in EXACT else "fedavg"
    rule = "fedavg" if method == "unwind" and rule != "krum" else rule
    needs_three = rule in NEEDING_THREE
    clients = chance.randint(5 if needs_three else 2, len(NAMES) - 1)
    return Config(
        seed=chance.randrange(1000),
        federation={
            "clients": clients,
            "per_round": max(chance.randint(3 if needs_three else 1, clients) for _ in range(2)),
            "rounds": chance.randint(3, 10),
            "aggregation": rule,
            "trim": 0.34,
            "faulty": 0,
            "weighting": chance.choice(["equal", "samples"]),
        },
        unlearning={
            "method": method,
            "enabled_at": chance.randint(0, 3),
            "free_stage": chance.random() < 0.1,
            "marking_rounds": chance.randint(0, 2),
            "checking_rounds": chance.randint(1, 3),
            "slices": chance.randint(1, 3),
            "rounds_back": chance.choice([None, None, None, 3]),
            # Noise would land on the weights that show whom the model holds.
            "noise": 0,
            "extra_rounds": chance.choice([None] * 6 + [0, 3]),
        },
    )


class World:
    """Drives the coordinator and the verifiers, and is the network between them and its `Presence`."""

    def __init__(self, seed, *, tell=None, server_kind=MemoryServer, client_kind=MemoryClient):
        self._chance = chance = random.Random(seed)
        self._tell = tell
        self.config = config = random_config(chance, METHODS + WEAK * 4 * (seed >= WITH_RETRAINING))
        self.now, self.counts = 0, Counter()
        self._calm_at = chance.randint(40, 200)
        # Each seed has some kinds of fault and lacks others, which reaches deeper than all of them at once.
        kinds = ("lost", "doubled", "delayed", "stale", "client killed", "server killed")
        self.rates = {kind: chance.choice([0, 0, 0.02, 0.1, 0.25]) for kind in kinds}
        self.rates |= {kind: chance.choice([0, 0, 0.03]) for kind in ("not finite", "backup restored")}
        self.rates |= {
            "witness vanishes": chance.choice([0, 0, 0.2]),
            "false sketch": chance.choice([0, 0, 0.05]),
        }
        self.rates |= {"damage": chance.choice([0, 0.2, 0.5])}
        self.rates |= {"server killed in a write": chance.choice([0, 0.002, 0.02])}
        self.rates |= {"client killed in a write": chance.choice([0, 0.01, 0.1])}
        self._plan(NAMES[: config.federation.clients + chance.randint(0, 1)], client_kind)
        self._retrains = seed >= WITH_RETRAINING
        has_withdrawals = seed % 2 if self._retrains else seed >= WITH_WITHDRAWALS
        self._withdrawing = self._plan_withdrawals() if has_withdrawals else set()
        if self._retrains:
            self._plan_retraining()
        self._tell_loss, self._has_test_set = chance.random() < 0.8, chance.random() < 0.8
        self.server = server_kind(chance.randbytes(32))
        buffers = chance.choice(["none", "none", "batch norm", "sum"])
        self._found_federation(layout_with(buffers, SEGMENTS if self._withdrawing else 1))
        self.invariants = Invariants(self.server, self.clients, config)
        self._revoked, self._vanished, self._backups = set(), set(), {}
        self._in_flight, self._serial = [], itertools.count()
        self._off_until = dict.fromkeys(self.clients, 0)
        self.absent, self.connected, self._open = set(), set(), None
        for state, side in ((self.server, "server"), *((each, "client") for each in self.clients.values())):
            if hasattr(state, "disk"):
                state.disk.crashes = lambda side=side: self._happens(f"{side} killed in a write")
        if tell:
            tell(
                f"{config.model_dump_json(exclude_defaults=True)} {self.server.layout().buffers} {self.rates}"
            )

    def verdicts(self):
        states = (each for c in self.clients.values() for each in (c.first_attempt(), *c.segments()) if each)
        return [findings.verdict for each in states if (findings := each.findings())]

    def run(self):
        while True:
            try:
                self._serve()
                is_faultless = not (+self.counts).keys() - {"damage"} and not self._vanished
                self.invariants.check_at_end(is_faultless=is_faultless)
                return self
            except Crash:
                self._say("the server is killed")
                self.absent, self.connected, self._open = set(), set(), None
                self.invariants.check()

    def too_slow(self):
        return set()

    def awaits_late_update(self, name):
        return False

    def _plan(self, names, client_kind):
        chance, rounds = self._chance, self.config.federation.rounds
        may_go = len(names) - (3 if self.config.federation.aggregation in NEEDING_THREE else 0)
        going = chance.sample(names, min(may_go, chance.choice([1, 2, 2, 3, 3, 4])))
        together = chance.randint(5, 60)
        self.clients, self._events, self._going = {}, [], set(going)
        self._joins_at = dict.fromkeys(names, 0) | dict.fromkeys(
            names[self.config.federation.clients :], together
        )
        for name in names:
            way = chance.choices(list(WAYS_OUT), WAYS_OUT.values())[0] if name in going else None
            when = self._joins_at[name] + chance.choice([together, chance.randint(1, 100)])
            leave_at = chance.randint(1, rounds + 2) if way == "leave at" else None
            self.clients[name] = client_kind(
                MemberSettings(name=name, leave_at=leave_at), chance.randbytes(32)
            )
            for delay, what in zip((0, chance.randint(-2, 30)), (way or "").split(", "), strict=False):
                self._events.append((when + delay, what, name))

    def _plan_withdrawals(self):
        """Under `krum`, a replay needs those who stay for good."""
        chance, together = self._chance, self._chance.randint(5, 40)
        able = sorted(self._going if self.config.federation.aggregation in NEEDING_THREE else self.clients)
        names = chance.sample(able, min(len(able), chance.randint(1, 3)))
        for name in names:
            for _ in range(chance.randint(1, SEGMENTS - 1)):
                when = self._joins_at[name] + chance.choice([together, chance.randint(1, 120)])
                self._events.append((when, "withdraw", name))
                if chance.random() < 0.15:
                    self._events.append((when + chance.randint(1, 20), "give up", name))
        return set(names)

    def _plan_retraining(self):
        chance = self._chance
        for name in sorted(self._going):
            start = min(when for when, what, whose in self._events if whose == name and what != "withdraw")
            count = chance.randint(1, 2)
            for what in chance.sample(["retrain", "order", "retrain later", "order later"], count):
                self._events.append((start + chance.choice([-1, 0, chance.randint(1, 60)]), what, name))
                if what.startswith("retrain") and chance.random() < 0.1:
                    self._events.append((start + chance.randint(30, 120), "give up", name))

    def _found_federation(self, layout):
        config, method = chosen_strategy(self.config, None)
        for key, value in {
            "config": config,
            "layout": layout,
            "histories": histories_for(config, method),
        }.items():
            self.server.store.put_record(key, value)
        for key in ("first", "model", "published"):
            self.server.store.put_vector(key, first_model(layout))

    def _serve(self):
        """One life of the server, which knows nothing but what is stored."""
        config, method = chosen_strategy(self.config, None)
        methods = MethodChain(method, self.server, config, self._send)
        self._coordinator = Coordinator(
            methods.loop, methods, self, first_members=config.federation.clients, invited=lambda: NAMES
        )
        train = self._coordinator.train
        self._coordinator.train = lambda: self.invariants.before_round() or train()
        self._is_idle = False
        for action in self._coordinator.loop():
            if isinstance(action, actions.Listen):
                if self._is_idle and self._is_over():
                    return
                self._is_idle = False
                self._tick()
                action = actions.Measure()
            self._perform(action)

    def _is_over(self):
        def has_ended(case):
            if case.name in self._vanished and not case.settled:
                return case.attempt.claim is not None
            client = self.clients[case.name]
            has_receipt = client.receipt() and client.attempt() == len(case.attempts)
            is_asking = client.wants_retraining() and case.name not in self._vanished
            is_done = case.removed_by_operator or (has_receipt and not is_asking)
            return case.settled and case.name in self._revoked and is_done

        def is_back(name):
            client, member = self.clients[name], self.server.member(name)
            is_in_step = (
                name in self.server.current_members() and self.server.segment_of(member) == client.segment()
            )
            is_owed = any(each.name == name for each in (*self.server.cases(), *self.server.catch_ups()))
            return is_in_step and not (is_owed or client.withdrawal_request())

        cases = self.server.cases(settled_too=True)
        ended = {case.name for case in cases if not case.is_withdrawal and has_ended(case)}
        will_withdraw = any(what == "withdraw" for _, what, _ in self._events)
        will_retrain = any(what.startswith(("retrain", "order")) for _, what, _ in self._events)
        have_withdrawn = not will_withdraw and all(map(is_back, self._withdrawing - self._going))
        return (
            ended == self._going
            and have_withdrawn
            and not (will_retrain or self.server.removals())
            and not (self.server.current_members() and awaiting_witness(self.server))
        )

    def _perform(self, action):
        self.invariants.check()
        if self._happens("server killed", 0.2):
            raise Crash
        match action:
            case actions.Send():
                self._send(action)
            case actions.Measure():
                self._measure()
            case actions.Refuse(name):
                self.connected.discard(name)
            case actions.Revoke(name):
                self.connected.discard(name)
                self._revoked.add(name)
            case actions.Played():
                self._say(f"played: {self.server.position()}")
            case actions.Wait(reason, _, lacks_members):
                self._say(reason)
                self._is_idle = lacks_members
            case actions.Idle():
                self._is_idle = True

    def _measure(self):
        position = self.server.position()
        for last in self.server.recent_rounds(position.round, 1):
            if self._has_test_set and last.accuracy is None and last.generation == position.generation:
                loss = self._loss()
                self.server.put_round(last.model_copy(update={"accuracy": 1 - loss, "loss": loss}))

    def _loss(self):
        """Damage is no fault of the network's, and so does not stop with those."""
        is_damaged = bool(self.server.repair()) and self._chance.random() < self.rates["damage"]
        self.counts["damage"] += is_damaged
        return 0.7 if is_damaged else 0.1

    def _send(self, action):
        for name, (task, _) in action.tasks.items():
            self.invariants.on_task(name, task)
        self._open, self._answered = action, set()
        awaited, sent, deadline = action.tasks.keys() - self.absent, set(), self.now + DEADLINE
        while awaited - self._answered and self.now < deadline:
            # A client that has connected again gets its task again.
            sent &= self.connected
            for name in sorted((awaited & self.connected) - self._answered - sent):
                self._post(self._deliver_task, name, *action.tasks[name], action)
                sent.add(name)
            self._tick()
        self.absent |= awaited - self._answered
        self._open, action.unanswered = None, action.tasks.keys() - self._answered

    def _tick(self):
        self.now += 1
        require(self.now < self._calm_at + CALM_TICKS, REQUEST_ENDS, f"{self.now} ticks have passed")
        self._events = [event for event in self._events if event[0] > self.now or not self._do(*event[1:])]
        for name in self.clients:
            if self._happens("client killed", 0.4):
                self._kill(name, self._chance.choice([1, 1, 5, 30]))
            elif self._happens("backup restored"):
                self._restore(name)
            elif self.now < max(self._off_until[name], self._joins_at[name]):
                continue
            elif name not in self.connected:
                self._as_client(name, self._connect, name)
            elif self._chance.random() < 0.1:
                self._post(self._deliver_task, name, self._coordinator.poll(), None, None)
        while self._in_flight and self._in_flight[0][0] <= self.now:
            _, _, _, deliver, arguments = heapq.heappop(self._in_flight)
            deliver(*arguments)

    def _do(self, what, name):
        """Something that a person does. False if it has to be tried again."""
        client, member = self.clients[name], self.server.member(name)
        is_leaving = member and (case := self.server.case_of(member)) and not case.is_withdrawal
        if member is None or (what == "vanish" and not is_leaving):
            return False
        if what.startswith(("retrain", "order")):
            return self._ask_for_retraining(what, name)
        if what == "withdraw" and not (is_leaving or client.is_leaving()):
            retrain = self._retrains and self._chance.random() < 0.5
            request = WithdrawalRequest(withdrawal=Withdrawal(number=client.segment()), retrain=retrain)
            return not client.withdrawal_request() and self._as_client(
                name, client.withdrawal_request.put, request
            )
        self._say(f"{name}: {what}")
        if what == "ask":
            return self._as_client(name, client.wants_to_leave.put, True)
        if what == "give up" and client.phase() != Phase.MEMBER:
            self.counts["gave up"] += 1
            ending = messages.Close(claim=None), NoMarker(), dict
            self.invariants.gave_up.add(name)
            return self._as_client(name, SeparateVerifier(client).conclude, *ending)
        if what == "vanish":
            self._vanished.add(name)
            self._kill(name, 2**31)
        if what == "remove" and not is_leaving:
            self.server.add_removal(name, self._chance.choice([self.config.method, "rt", "nf"]))
        return True

    def _ask_for_retraining(self, what, name):
        """As `--retrain` and `verifi forget --method rt` do."""
        client, case = self.clients[name], departure_of(self.server, name)
        if (what.endswith("later") and not (case and not case.is_open)) or (what == "order" and not case):
            return False
        self._say(f"{name}: {what}")
        if what.startswith("order"):
            if not is_retrained(case):
                self.server.add_removal(name, "rt")
                self.invariants.owed_retraining.add(name)
        elif not self._as_client(name, ask_to_retrain, client):
            return False
        elif client.wants_retraining():
            self.invariants.asked_to_retrain.add(name)
        return True

    def _restore(self, name):
        """To how it was the first time. Whoever has a case is spared, since it then needs a person's help."""
        client = self.clients[name]
        has_case = client.is_leaving() or client.wants_retraining() or name in self._withdrawing
        if client.has_joined() and not has_case:
            self._say(f"{name} is restored from a backup")
            self.invariants.restored.add(name)
            client.disk.tables = self._backups.setdefault(name, client.disk.tables)

    def _connect(self, name):
        verifier, key = SeparateVerifier(self.clients[name]), self.server.signing_key().public
        greet = messages.Greet(nonce="", server_key=key, config=self.config, wants_schema=False)
        own = self.clients[name].signing_key().public, None, self.clients[name].attempt_to_retrain()
        if (name in self._revoked and not may_return(self.server, name)) or refusal_of(
            self.server, name, *own
        ):
            return
        verifier.recognise(greet)
        if not self.server.member(name):
            scales = self._coordinator.scales_updates()
            welcome = messages.Welcome(data_schema=SCHEMA, layout=self.server.layout(), scales_updates=scales)
            verifier.join(verifier.offered(welcome), self.server.store.vector("first"))
            verifier.examine_first_model(lambda first: True)
        self._post(self._deliver_hello, name, verifier.hello(greet).public_key, verifier.status())

    def _deliver_hello(self, name, key, status):
        if not refusal_of(self.server, name, key, status.segment, status.retrain):
            self._coordinator.members.admit(name, key)
            self.connected.add(name)
            self._coordinator.connected(name)
            self._hear(status)

    def _deliver_task(self, name, task, model, action):
        def respond():
            verifier = SeparateVerifier(self.clients[name])
            try:
                said, vector = answer(
                    verifier, task, model, loss=lambda: self._loss() if self._tell_loss else None
                )
                if isinstance(said, messages.Attested) and said.as_member:
                    self.invariants.on_attested(name)
                    said = self._falsified(name, task, said) if self._happens("false sketch") else said
                reply = messages.Reply(status=verifier.status(), answer=said)
            except ProtocolError as error:
                if action is self._open:
                    self.invariants.on_refusal(name, task, error)
                said, reply, vector = error, None, None
            # Spelling out every message is slow.
            if action and self._tell:
                self._say(f"{name} gets {task!r:.90}, and says {said!r:.90}")
            self._post(self._deliver_reply, name, reply, vector, action)

        is_witness = (
            isinstance(task, messages.Attest) and name in opened(Link, task.links[-1])[1].witnesses[0]
        )
        if is_witness and self._happens("witness vanishes"):
            self._kill(name, self._chance.choice([8, 30]))
        if self.now >= self._off_until[name]:
            self._as_client(name, respond)

    def _falsified(self, name, task, said):
        false = attestation_of(self.clients[name].signing_key(), "member", name_of(task.links[-1]), 1)
        return said.model_copy(update={"as_member": false})

    def _deliver_reply(self, name, reply, vector, action):
        """Like the real dispatcher, it drops a late reply. But a stale update may pass for a new one."""
        may_pass = vector is not None and self._open and self._open is not action and name in self._open.tasks
        if may_pass and self._happens("stale", 25):
            action = self._open
        if action and action is not self._open:
            return
        if vector is not None and self._happens("not finite"):
            vector = vector * float("nan")
        self.absent.discard(name)
        try:
            if action:
                self._answered.add(name)
                reply and action.receive(reply, vector)
            reply and self._hear(reply.status)
        except ProtocolError as error:
            self._say(f"the server rejects a reply of {name}: {error}")

    def _hear(self, status):
        self.absent.discard(status.name)
        self._coordinator.heard_from(status)
        # A member that is ahead repeats its notice until its earlier withdrawal has closed.
        if status.has_case and status.segment == self.server.segment_of(self.server.member(status.name)):
            self.invariants.acknowledged(status.name, status.segment)

    def _as_client(self, name, work, *arguments):
        try:
            work(*arguments)
        except Crash:
            self._kill(name, 1)
            return False
        return True

    def _kill(self, name, ticks):
        self._say(f"{name} is off for {ticks} ticks")
        self._off_until[name] = max(self._off_until[name], self.now + ticks)
        self.connected.discard(name)

    def _post(self, deliver, *arguments):
        for _ in range(0 if self._happens("lost") else 1 + self._happens("doubled")):
            delay = self._chance.choice([1, 3, 8, 20]) if self._happens("delayed") else 0
            order = self._chance.random(), next(self._serial)
            heapq.heappush(self._in_flight, (self.now + delay, *order, deliver, arguments))

    def _happens(self, fault, scale=1):
        rate = self.rates[fault] * scale
        happens = bool(rate) and self.now < self._calm_at and self._chance.random() < rate
        self.counts[fault] += happens
        return happens

    def _say(self, text):
        if self._tell:
            self._tell(f"{self.now:4} {text}")
