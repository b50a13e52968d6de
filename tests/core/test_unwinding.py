"""What unwind does where the others have pushed back against the leaver, and how that is proven."""

import numpy as np
import pytest

import independent_audit
from in_memory import LAYOUT, Federation
from verifi.core.case import Phase
from verifi.core.errors import UsageError
from verifi.core.evidence.chain import Link, opened
from verifi.strategies.unwind import scale_for

DECAY = {"training__weight_decay": 0.02}
DIRECTION = np.random.default_rng(7).standard_normal(LAYOUT.size, np.float32)


class Opposed(Federation):
    """Whatever Ada adds along one direction, the other three take away."""

    def update_of(self, name, model, samples):
        push = self.step_size * DIRECTION * np.float32(0.3 if name == "ada" else -0.1)
        return super().update_of(name, model, samples) + push


def scales(federation):
    links = (opened(Link, text)[1] for text in federation.proof().links)
    return [(link.round, link.scale) for link in links if link.scale < 1]


def stop_learning(federation):
    federation.step_size = 0
    return federation.context.ledger


@pytest.mark.parametrize(
    ("leaver", "scale"),
    [((0, 5), 1), ((3, 1), 1), ((-0.04, 9), 1), ((-1, 5), 2 / 7), ((-2, 0), 1 / 6), ((-40, 0), 0.15)],
)
def test_the_scale_follows_the_part_of_the_others_sum_that_cancels_the_leaver(leaver, scale):
    assert scale_for(np.float32(leaver), np.float32([4, 0])) == pytest.approx(scale)


def test_the_model_ends_as_the_first_plus_the_others_scaled_contributions():
    federation = Opposed(unlearning__marking_rounds=0).play(12)
    ledger = stop_learning(federation)
    own, others = ledger.contribution("ada"), ledger.total(["bo", "cy", "di"])
    scale = 1 / (1 - 10 * float(own @ others) / float(others @ others))
    federation.leave("ada")
    assert scales(federation) == [(13, pytest.approx(scale))]
    assert scale < 0.8
    assert federation.context.model() == pytest.approx(federation.first + scale * others, abs=1e-5)


def test_without_pushback_the_others_contributions_stay_whole():
    federation = Federation().play(12)
    assert federation.leave("ada").is_proven
    assert scales(federation) == []


@pytest.mark.parametrize(
    ("slices", "played", "left"),
    [
        (5, 4, [2 / 3, 4 / 9, 8 / 27, 4 / 27, 0]),
        (10, 3, [0]),
        (10, 36, [2 / 3, 4 / 9, 2 / 9, 0]),
    ],
)
def test_slices_fall_and_by_default_are_as_many_as_the_contribution_needs(slices, played, left):
    federation = Federation(unlearning__slices=slices, unlearning__marking_rounds=0).play(played)
    ledger = federation.context.ledger
    whole = ledger.contribution("ada")
    federation.give_notice("ada")
    for fraction in left:
        assert federation.play().context.ledger.contribution("ada") == pytest.approx(
            fraction * whole, abs=1e-6
        )
    assert federation.finish().case("ada").attempt.unlearned_at == played + len(left)


@pytest.mark.parametrize("settings", [{}, DECAY], ids=["plain", "decay"])
@pytest.mark.parametrize("later_by", [0, 2, 3, 9])
def test_a_scaled_model_is_proven_and_so_is_the_next_leavers(later_by, settings):
    federation = Opposed(unlearning__slices=3, **settings).play(12)
    federation.give_notice("ada")
    federation.play(later_by).give_notice("bo")
    federation.finish()
    assert scales(federation)
    for name in ("ada", "bo"):
        verdict = federation.verdict(name)
        assert verdict.is_proven, verdict
        model = b"".join(LAYOUT.file_parts(federation.models[verdict.model_sha256]))
        bound = independent_audit.unexplained_upper(federation.receipt(name).model_dump_json(), model)
        assert bound < 0.002


class Overreacting(Opposed):
    """Ada's marks are huge, and the others' updates follow the model that holds them."""

    def update_of(self, name, model, samples):
        is_marking = name == "ada" and self.server.cases_in(Phase.MARKING)
        push = np.float32(0.3 if name == "ada" else -0.1) * self.step_size * DIRECTION
        return DIRECTION[::-1].copy() if is_marking else push - np.float32(0.01) * (model - self.first)


@pytest.mark.parametrize("later_by", [0, 1])
def test_marking_leaves_nothing_in_the_model_not_even_what_the_others_did_about_it(later_by):
    models = []
    for rounds in (0, 3):
        federation = Overreacting(unlearning__marking_rounds=rounds).play(12)
        federation.give_notice("ada")
        # The second one's notice comes while the first is marking, so they share a job.
        federation.play(later_by if rounds else 0).give_notice("bo")
        federation.finish().play(22 - federation.server.position().latest)
        assert len(federation.case("ada").marking_rounds) == rounds
        assert federation.verdict("ada").is_proven and federation.verdict("bo").is_proven
        models.append(federation.server.model())
    assert np.array_equal(*models)


@pytest.mark.parametrize("factor", [0, -1, 1.5, float("nan")])
def test_a_method_can_only_scale_the_ledger_down(factor):
    with pytest.raises(UsageError, match="above 0, up to 1"):
        Federation().play(1).context.ledger.scale(factor)


class Outweighed(Federation):
    """The others take back half of Ada's strong push, and also move the model by `drift`."""

    drift = 0

    def update_of(self, name, model, samples):
        push = 3 * DIRECTION if name == "ada" else self.drift - DIRECTION / 2
        return super().update_of(name, model, samples) + np.float32(self.step_size) * push


def test_a_model_that_began_at_zero_is_not_scaled_out_of_its_proof():
    stop_learning(federation := Outweighed(first_size=0, unlearning__marking_rounds=0).play(12))
    assert federation.leave("ada").proof.status == "verified"
    assert scales(federation)


def test_layers_that_grew_along_the_first_model_still_line_up_after_scaling():
    federation = Outweighed(first_size=0.05, unlearning__marking_rounds=0)
    federation.drift = 20 * federation.first
    stop_learning(federation.play(12))
    verdict = federation.leave("ada")
    assert verdict.is_proven, verdict.reason
    assert scales(federation)


def test_a_ledger_that_no_longer_adds_up_to_the_model_is_not_scaled():
    federation = Opposed(unlearning__marking_rounds=0).play(12)
    federation.server.add_removal("di", "nf")
    assert federation.finish().leave("ada").method == "unwind"
    assert scales(federation) == []


def test_after_a_negation_the_next_leaver_is_retrained_out_and_the_one_after_unwound():
    federation = Federation(unlearning__marking_rounds=0).play(12)
    federation.server.add_removal("di", "negation")
    verdict = federation.finish().leave("ada")
    assert (verdict.method, verdict.is_proven) == ("rt", True)
    assert "negation took a step" in federation.case("ada").attempt.notes[0]
    assert federation.leave("bo").method == "unwind"
