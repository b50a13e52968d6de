"""The rules and unlearning methods, by name."""

from typing import TYPE_CHECKING

from ..configuration.plugins import Registry

if TYPE_CHECKING:
    from .method import Method
    from .rule import Rule

RULES: "Registry[type[Rule]]" = Registry(
    "aggregation rule",
    "verifi.rules",
    {
        "fedavg": "verifi.strategies.rule:FedAvg",
        "krum": "verifi.strategies.krum:Krum",
        "median": "verifi.strategies.median:Median",
        "trimmed-mean": "verifi.strategies.trimmed_mean:TrimmedMean",
        "bulyan": "verifi.strategies.bulyan:Bulyan",
    },
)

METHODS: "Registry[type[Method]]" = Registry(
    "unlearning method",
    "verifi.methods",
    {
        "nf": "verifi.strategies.nf:NaturalForgetting",
        "rt": "verifi.strategies.rt:Retrain",
        "rtb": "verifi.strategies.rtb:RetrainFromBreakpoint",
        "igs": "verifi.strategies.igs:IndividualSubtraction",
        "cgs": "verifi.strategies.cgs:CalibratedSubtraction",
        "ggs": "verifi.strategies.ggs:GeneratedSubtraction",
        "dp": "verifi.strategies.dp:CoverWithNoise",
        "s2u": "verifi.strategies.s2u:ScaleToUnlearn",
        "unwind": "verifi.strategies.unwind:Unwind",
        "federaser": "verifi.strategies.federaser:FedEraser",
        "pga": "verifi.strategies.pga:ProjectedAscent",
        "puf": "verifi.strategies.puf:NegatedPseudoGradient",
        "negation": "verifi.strategies.negation:Negation",
    },
)
