"""What a member checks of the server's messages, in the protocol's order. Nothing here reads or stores.

Every field is checked, bounded, fixed on joining or harmless: docs/threat-model.md has the table. The rules
that any reader holds a link to are in `evidence/chain.py`, and its arithmetic is in `evidence/step.py`.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .. import messages
from ..config import Config
from ..errors import ProtocolError, RefusedError, SignatureError
from ..evidence.chain import Entry, Link, Root, Tally, id_of, opened
from ..evidence.proof import Proof, follow
from ..evidence.receipt import Claim, open_claim
from ..evidence.signing import Envelope, fingerprint, require
from ..evidence.sketch import sketch
from ..evidence.step import Arithmetic, Enclosure, digest_of, model_digest
from ..layout import Layout, Vector, norm
from ..lifecycle import Phase
from ..tensor_file import Computed
from .state import FederationInfo, Term
from .tracer import Trace

_RANGES = {
    # It multiplies the rounding error in a member's update, and so could make that any model.
    "federation.server_lr": (0, 10),
    "training.schedule_floor": (1e-6, 1),
    # These cost a member time or memory.
    "federation.clients": (1, 1_000_000),
    "training.epochs": (1, 100_000),
    "marking.steps": (1, 100_000),
    "marking.most_marks": (2, 100_000),
    "unlearning.checking_rounds": (1, 100_000),
}
_MOST_MARKING_DECAY = 0.1
"""Marking's weight decay copies this fraction of the model that was sent into an update that is attested."""
_LAST_BITS = 1e-6
"""Machines may differ by this fraction in the random weights that one seed gives."""


class NotFiniteError(ProtocolError):
    """Withholds an update. Honest training may diverge too, so the task is declined, and not rejected."""


class LacksLinksError(ProtocolError):
    """Asks for the whole chain, since the links that came do not follow on from the member's head."""


class NoTermError(ProtocolError):
    """Declines to attest. The member may have trained again, or been restored, since it sent that update."""


class Member(NamedTuple):
    """Holds what the member knows by itself, and checks a chain against."""

    name: str
    key: str
    federation: FederationInfo
    layout: Layout
    first_model: Callable[[], Vector]
    tally: Tally | None
    """At the last link that it has checked."""
    erased: Sequence[str]
    """The contributions that it has seen erased."""


# 1. Greet


def unsafe_settings(config: Config) -> dict[str, str]:
    """The settings that no honest federation needs, each with why in words."""
    values, marking = config.flat(), config.marking
    unsafe = {
        key: f"{key} is {value:g}, and not between {low:g} and {high:g}"
        for key, (low, high) in _RANGES.items()
        if isinstance(value := values[key], int | float) and not low <= value <= high
    }
    decay = marking.learning_rate * marking.weight_decay * marking.steps / (1 - marking.momentum)
    if decay > _MOST_MARKING_DECAY:
        why = f"marking.weight_decay takes {decay:.2g} of a weight in a round, and the limit is"
        unsafe["marking.weight_decay"] = f"{why} {_MOST_MARKING_DECAY}"
    return unsafe


def newly_unsafe(config: Config, before: Config | None) -> str:
    """A federation that began with such settings trains on, and none of its leavers is `erased`."""
    known = unsafe_settings(before).keys() if before else set()
    return "; ".join(why for key, why in unsafe_settings(config).items() if key not in known)


def checked_greeting(task: messages.Greet, joined: FederationInfo | None, name: str) -> Config:
    """The settings that the member goes on with."""
    offered = task.config
    if joined:
        if joined.data_schema and joined.data_schema.scales is None:
            # A folder of format 1 has the shared scales among its settings, and nowhere else.
            offered = offered.with_data(scales=joined.config.data.scales | offered.data.scales)
        if joined.server_key != task.server_key or joined.config.agreed() != offered.agreed():
            known = f"{name} joined, whose server has the key {fingerprint(joined.server_key)[:16]}"
            fix = "Check the address, or join this one with a new --state folder."
            raise RefusedError(f"This is not the federation that {known}.", fix)
        kept = {"calibration_share": joined.config.unlearning.calibration_share}
        offered = offered.model_copy(update={"unlearning": offered.unlearning.model_copy(update=kept)})
    if why := newly_unsafe(offered, joined.config if joined else None):
        raise RefusedError(f"The server's settings are unsafe: {why}.", "Ask its operator why.")
    return offered


# 2. Welcome


def check_layout(layout: Layout) -> None:
    """That it can be used at all. The trainer then compares it with the member's own model."""
    names = [layer.name for layer in layout.layers]
    untrained = set(names[len(layout.weight_names) :])
    is_whole = (
        all(length >= 0 for layer in layout.layers for length in layer.shape)
        and layout.weights > 0
        and len({*names, *layout.aliases}) == len(names) + len(layout.aliases)
        and untrained.isdisjoint(layout.weight_names)
        and untrained >= {*layout.frozen, *layout.statistics}
        and set(layout.aliases.values()) <= set(names)
    )
    if not is_whole:
        raise ProtocolError("Its list of the model's tensors contradicts itself.")


def check_same_welcome(offered: FederationInfo, joined: FederationInfo, model: Vector, first: Vector) -> None:
    """A welcome comes again if its answer was lost. Every test is made against the first model."""
    is_same = (offered.layout, offered.data_schema) == (joined.layout, joined.data_schema)
    if not (is_same and np.array_equal(model, first)):
        cause = "The server offers another first model than the one that this client joined with."
        raise RefusedError(cause, "Join again with a new --state folder.")


def is_made_alike(first: Vector, own: Vector, layout: Layout) -> bool:
    """Whether the first model is one that the member has made itself, and so holds nothing of anyone."""
    pairs = zip(layout.views(first), layout.views(own), strict=True)
    return all(norm(given - made) <= _LAST_BITS * norm(made) for (_, given), (_, made) in pairs)


# 3. Any task that brings a model


def phase_after(
    task: messages.ServerTask, phase: Phase, segment: int, withdraws: bool, attempt: int = 1
) -> Phase | None:
    """The member's phase once it takes the task, or None if it must decline.

    It may have missed tasks, but its case never goes backwards or opens unasked. After its notice, its data
    goes into nothing but its own case.
    """
    match task:
        case messages.Mark() | messages.LastUpload() if withdraws or attempt > 1:
            return None
        case messages.Show() if (task.segment, task.attempt) != (segment, attempt):
            return None
        case messages.Mark() | messages.LastUpload():
            target = Phase.MARKING if isinstance(task, messages.Mark) else Phase.UNLEARNING
        case messages.Show():
            target = {"notice": Phase.NOTICE, "baseline": Phase.MARKED, "check": Phase.CHECKING}[task.stage]
        case _:
            return phase if phase == Phase.MEMBER else None
    if phase == Phase.MEMBER or list(Phase).index(target) < list(Phase).index(phase):
        raise ProtocolError(f"It belongs to the phase '{target}', and this client is in the phase '{phase}'.")
    return target


def check_model(model: Vector) -> None:
    if not np.isfinite(model).all():
        raise ProtocolError("Its model holds a NaN or an infinity.")


def check_root(root: Root, me: Member) -> None:
    """All members have checked the same root, and so have the same first model and settings."""
    if me.tally:
        require(root == me.tally.root, "Its chain has another root than before.")
        return
    config = me.federation.config
    untrained = {each.name for each in me.layout.layers if each.role != "weight"}
    own = me.federation.server_key, model_digest(me.first_model(), me.layout)
    require((root.server_key, root.first) == own, "Its chain starts from another server or first model.")
    is_same = (root.settings, root.server_lr) == (config.digest(), config.federation.server_lr)
    require(is_same, "Its chain has other settings than those that this client joined with.")
    fits = untrained >= {*root.frozen, *root.statistics} and set(root.frozen).isdisjoint(root.statistics)
    names = {layer.name for layer in me.layout.layers}
    require(fits and names >= set(root.halved), "Its chain names tensors that the model does not have.")


def checked_chain(proof: Proof, me: Member, *, follows_all: bool = False) -> Tally:
    """The tally at the proof's last link, which is attested unless it says that it is unproven."""
    tally, links = Tally.at_root(proof.root), proof.links
    check_root(tally.root, me)
    heads = [proof.after]
    if me.tally and proof.after != me.tally.head:
        heads += [opened(Link, text)[0] for text in links]
    if me.tally and me.tally.head in heads and not follows_all:
        tally, links = me.tally.branch(), links[heads.index(me.tally.head) :]
    elif proof.after:
        raise LacksLinksError("Its links do not follow on from the last that this client has.")
    follow(tally, links, proof, None if follows_all else {me.key, *me.erased})
    require(tally.is_witnessed or tally.unproven, "Nobody has witnessed the last link of its chain.")
    check_none_is_back(tally, me)
    return tally


def check_none_is_back(tally: Tally, me: Member) -> None:
    for found in me.erased:
        if (holding := tally.holdings.get(found)) and holding.parts:
            require(False, f"Its chain holds {holding.name}, whom this client has seen erased.")


def check_proven(model: Vector, tally: Tally, me: Member, *, requires_proof: bool) -> None:
    """That the model is the one at the head of a checked chain."""
    if tally.unproven:
        why = f"The server says: {tally.unproven!r:.300}"
        require(not requires_proof, f"Its model has no proof, and this client has --require-proof. {why}")
        return
    known = [tally.model, tally.halved]
    if tally.root.halved and tally.model == tally.root.first:
        known.append(Arithmetic(tally.root, me.layout).halved_digest(me.first_model()))
    why = "Its model is not the one that the members' attested updates add up to."
    require(_digest_of(model, me.layout) in known, why)


def _digest_of(model: Vector, layout: Layout) -> str:
    """A model's file has whole numbers in some tensors, so a fraction there would not show in its digest."""
    whole = ((layer.dtype, values) for layer, values in layout.views(model) if layer.dtype != "float32")
    is_exact = all(np.array_equal(values, values.astype(kind)) for kind, values in whole)
    require(is_exact, "Its model has a value that its tensor's type cannot hold.")
    return model_digest(model, layout)


def check_next_round(task: messages.Work, tally: Tally) -> None:
    """The round decides the learning rate, and with it the weight decay."""
    require(tally.unproven or task.round == tally.round + 1, "It is not for the chain's next round.")


def checked_norms(
    task: messages.Work, tally: Tally, me: Member, own: Sequence[float] | None
) -> Sequence[float] | None:
    """Those to scale the update to. Free norms would be free weights, so a proven link has only `own` ones.

    These are the member's record of its update to a proven model in the same round.
    """
    if not isinstance(task, messages.Train) or task.target_norms is None:
        return None
    if len(task.target_norms) != len(tensors := me.layout.weight_names):
        raise ProtocolError(f"It has {len(task.target_norms)} norms for {len(tensors)} trainable tensors.")
    return (task.target_norms if tally.unproven else own) if me.federation.scales_updates else None


def check_round(task: messages.Mark | messages.LastUpload, traces: list[Trace]) -> None:
    """A leaver's trace would replace that of an update from before its notice."""
    if any(trace.round > task.round and not trace.marking for trace in traces):
        raise ProtocolError(f"It is for round {task.round}, which is long past.")


def check_update(update: Vector) -> None:
    """No tracer survives in one that is not finite, and a server could still use its other entries."""
    if not np.isfinite(update).all():
        raise NotFiniteError(messages.NOT_FINITE)


# 4. Attest


class Proposed(NamedTuple):
    """Holds a proposed link that keeps the rules, and the member's part in it."""

    digest: str
    steps: Sequence[tuple[Tally, Link]]
    """Each link after its parent: any that have no witness, and then the proposed one."""
    entry: Entry | None
    is_witness: bool
    given: Enclosure
    arithmetic: Arithmetic


def checked_proposal(task: messages.Attest, packed: Vector, me: Member) -> Proposed:
    links = [opened(Link, text)[1] for text in task.links]
    link, signer = links[-1], (me.name, me.key)
    entry, is_witness = next((e for e in link.members if e[:2] == signer), None), signer in link.witnesses
    require(entry or is_witness, "Its link does not name this client.")
    require(not any(each.witnesses for each in links[:-1]), "It skips the attestations of a link.")
    follows_all = is_witness and any(each.takes or each.erased for each in links)
    tally, steps = checked_chain(task.proof, me, follows_all=follows_all), []
    for text in task.links:
        parent, tally = tally, tally.branch()
        steps.append((parent, tally.add(text, None if follows_all else {me.key, *me.erased})))
    require(not tally.unproven, "Its link is unproven, and needs no attestation.")
    check_none_is_back(tally, me)
    arithmetic = Arithmetic(tally.root, me.layout)
    has_total = is_witness and bool(link.members)
    given = arithmetic.unpacked(packed, bounds=bool(link.bounds), total=has_total, parent=is_witness)
    require(not link.bounds or digest_of(given.bounds) == link.bounds, "Its bounds are not the link's.")
    return Proposed(tally.head, steps, entry, is_witness, given, arithmetic)


def checked_entry(
    proposed: Proposed,
    term: Term | None,
    update: Callable[[], Vector],
    sum_of: Callable[[str], Vector | None],
) -> tuple[int, Computed | None]:
    """As a member: the sketch of its term, and its contribution after the link, if that names one."""
    (parent, link), entry, arithmetic = proposed.steps[-1], proposed.entry, proposed.arithmetic
    assert entry
    if term is None or (term.parent, term.segment) != (parent.head, entry.segment):
        raise NoTermError("This client's last update is not one to that link's parent.")
    weight = term.weight if parent.root.trim is None else 1
    is_own = entry.weight == weight and math.isclose(entry.survival, term.survival, abs_tol=1e-12)
    require(is_own, "Its link gives this client's update another weight, or another weight decay.")
    # Or the server could weigh each member's update by a learning rate of its choice.
    require(link.plan_round == term.plan_round, "Its link has another learning rate than this client had.")
    values, total = update(), None
    if entry.sum:
        holding, earlier = parent.holdings.get(id_of(entry)), None
        if holding and holding.sum and (earlier := sum_of(holding.sum)) is None:
            earlier = next((e for e in proposed.given.sums[-1:] if digest_of(e) == holding.sum), None)
            if earlier is None:
                raise NoTermError("This client lacks the sum that the chain has for it, and was not sent it.")
        total = arithmetic.next_sum(parent, link, entry, values, earlier)
        if digest_of(total) != entry.sum:
            raise NoTermError("The link's sum for this client is not that of its updates.")
    return sketch(proposed.digest, arithmetic.terms(values, link, proposed.given.bounds)), total


def checked_step(proposed: Proposed, me: Member) -> int:
    """As a witness: compute each link's model from its parent's. Returns the sketch of the total."""
    arithmetic, given, (start, _) = proposed.arithmetic, proposed.given, proposed.steps[0]
    links = [link for _, link in proposed.steps]
    needs_first = start.root.frozen or any(link.scale < 1 or link.restarts for link in links)
    first = me.first_model() if needs_first else None
    model = arithmetic.whole(given.parent, first)
    require(_digest_of(model, me.layout) == start.model, "Its model is not that of the link's parent.")
    taken = dict.fromkeys(id_of(take) for link in links for take in link.takes)
    sums = dict(zip(taken, given.sums, strict=False))
    _check_sums(sums, taken, start)
    for parent, link in proposed.steps:
        if link.members:
            arithmetic.check_total(link, given.total, given.bounds)
        for take in link.takes:
            size = arithmetic.size_of(parent, id_of(take), sums[id_of(take)], model)
            require(math.isclose(size, take.size, rel_tol=1e-9), "Its link misstates the size of a sum.")
        if link.members or link.takes or link.restarts or link.scale < 1:
            own = given._replace(parent=arithmetic.unfrozen(model), sums=[sums[id_of(e)] for e in link.takes])
            model = arithmetic.repaired(arithmetic.next_model(parent, link, own, first))
        is_same = model_digest(model, me.layout) == link.model
        is_same = is_same and arithmetic.halved_digest(model) == link.halved
        require(is_same, f"The model of round {link.round} does not follow from its parent and its link.")
    total = given.total
    return sketch(proposed.digest, (total[part] for part in arithmetic.parts()) if len(total) else ())


def _check_sums(sums: Mapping[str, Vector], taken: Mapping[str, None], tally: Tally) -> None:
    """Its owner attested each in the last link that lists it. That holds for the witness's own sum too."""
    for found in taken:
        holding = tally.holdings[found]
        is_attested = found in sums and digest_of(sums[found]) == holding.sum
        require(is_attested, f"The sum that is taken back is not the one that {holding.name} attested.")


# 5. Close


def checked_claim(envelope: Envelope, server_key: str, name: str, client_key: str) -> Claim:
    claim = open_claim(envelope)
    if (claim.server_key, claim.name, claim.client_key) != (server_key, name, client_key):
        raise SignatureError("It is signed with another key, or is about another client.")
    # A removal's receipt needs no verdict, so anyone could take this member's out of it unnoticed.
    if claim.removed_by_operator:
        raise SignatureError("It says that the operator removed this client, which has given notice.")
    return claim
