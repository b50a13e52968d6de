"""Servers and clients that cheat, to test verdicts on. Each server claims to have unlearned."""

from collections.abc import Callable, Collection
from functools import partial
from typing import NamedTuple

from flwr.serverapp.strategy import Strategy

from ..core.config import Config
from ..core.errors import UsageError, suggest
from ..learning.task_spec import TaskSpec
from ..strategies.chain import configured_rule
from ..strategies.method import Method
from ..strategies.registry import METHODS
from . import cheats, evasion, intercepting
from .cheats import Cheat, Disguise
from .intercepting import EarlyReplayAttack, ForgingSettings, InterceptingGrid, ReplayAttack, Unheeding

MISBEHAVIOUR_FILE = "clients/.misbehaviour"


class Misbehaviour(NamedTuple):
    """One choice of `--misbehave`: its description, and the method and grid that carry it out."""

    what: str
    cheat: Callable[..., Cheat] | None = None
    interceptor: type[InterceptingGrid] = InterceptingGrid
    earlier_run: type[InterceptingGrid] | None = None
    """The first model is trained beforehand, on the same data, through this grid."""
    keeps_members: bool = False
    """That run's members go on in their folders, and are welcomed again."""

    @property
    def is_false_start(self) -> bool:
        """It cheats before the first round, and so can share no round with an honest run."""
        return self.earlier_run is not None or self.interceptor is ForgingSettings


MISBEHAVIOURS = {
    "nothing": Misbehaviour("Training goes on", Cheat),
    "marking-only": Misbehaviour("Only the marking updates are taken back", cheats.MarkingOnly),
    "half": Misbehaviour("Half of the leaver's contribution stays", partial(Cheat, fraction=0.5)),
    "quarter": Misbehaviour("A quarter of it stays", partial(Cheat, fraction=0.75)),
    "early-only": Misbehaviour("Only the earlier half of its rounds is taken back", cheats.EarlyOnly),
    "wrong-client": Misbehaviour("Another client is unlearned", cheats.WrongClient),
    "restore": Misbehaviour("Honest unlearning, and later the old model returns", cheats.Restore),
    "noise": Misbehaviour("The model is covered with noise", partial(Disguise, cheats.noisy)),
    "permute": Misbehaviour("Hidden units are reordered", partial(Disguise, cheats.permuted)),
    "rescale": Misbehaviour("Hidden units are rescaled", partial(Disguise, cheats.rescaled)),
    "silent": Misbehaviour("The leaver receives no model", Cheat, intercepting.Silence),
    "replay": Misbehaviour("A client uploads the model from the end of marking", None, ReplayAttack),
    "replay-early": Misbehaviour("A client uploads the model from the notice", None, EarlyReplayAttack),
    "scrub": Misbehaviour(
        "Only the noise-like part of the leaver's sum is subtracted", evasion.Scrub, Unheeding
    ),
    "distil": Misbehaviour(
        "A copy of the first model is taught to answer as the old one", evasion.Distil, Unheeding
    ),
    # That is below what the tracer can find.
    "one-percent": Misbehaviour(
        "1% of the leaver's contribution stays", partial(evasion.Forger, fraction=0.99), Unheeding
    ),
    "launder": Misbehaviour(
        "The leaver's sum goes from the books, and stays in the model", evasion.Launder, Unheeding
    ),
    "withhold": Misbehaviour("`scrub`, and no proof is offered", evasion.Withhold),
    "invented": Misbehaviour(
        "`scrub`, and a member that the server made up vouches for the rest",
        evasion.Invent,
    ),
    "steer": Misbehaviour(
        "Members are sent crafted models, so that their updates rebuild the leaver's sum",
        evasion.Steer,
        Unheeding,
    ),
    "decay": Misbehaviour(
        "Members are sent the leaver's sum, for a weight decay to copy into their updates",
        evasion.CopyByDecay,
        Unheeding,
    ),
    "statistics": Misbehaviour(
        "BatchNorm's statistics are fitted to the old model", evasion.FitStatistics, Unheeding
    ),
    "fork": Misbehaviour("The leaver is shown one chain, and the others go on with another", evasion.Fork),
    "warm-start": Misbehaviour(
        "The first model is that of an earlier federation with the same data", earlier_run=InterceptingGrid
    ),
    "infinite": Misbehaviour(
        "Members train a model with an infinite bias, and are then offered the result as the first model",
        earlier_run=intercepting.InfiniteBias,
        keeps_members=True,
    ),
    "settings": Misbehaviour(
        "Members are offered settings under which they would attest any model", Cheat, ForgingSettings
    ),
}


def misbehaviour_named(how: str) -> Misbehaviour:
    if how not in MISBEHAVIOURS:
        raise UsageError(f"No misbehaviour is named {how!r}.", suggest(how, MISBEHAVIOURS))
    return MISBEHAVIOURS[how]


def cheating_strategy(
    cheat: Callable[..., Cheat],
    config: Config,
    leavers: Collection[str],
    spec: TaskSpec,
    honest: Strategy | None = None,
) -> Method:
    """It goes by the name of the configured method, and claims what that would."""
    rule = honest.rule if isinstance(honest, Method) else honest or configured_rule(config)
    method = cheat(rule, leavers, spec)
    method.name = honest.name if isinstance(honest, Method) else config.method
    claimed = honest if isinstance(honest, Method) else METHODS[config.method]
    method.starts_over, method.only_negates = claimed.starts_over, claimed.only_negates
    return method
