"""The federation's settings where the app does its own training, sampling and averaging."""

import logging

from ..configuration.loading import Overrides, build_config, parse_overrides, spelled
from ..core.config import APP_SETTINGS, FLOWER_APP, Config
from ..core.errors import ConfigError
from ..core.methods import LAST_RESORT
from ..core.record import few_of
from ..server.membership import require_app_method
from .treatment import Treatment, treatment_of

log = logging.getLogger(__name__)

_DEFAULTS = {
    "data.source": FLOWER_APP,
    "federation.clients": 1,
    "federation.per_round": 1,
    "federation.rounds": 1,
    "federation.weighting": "samples",
    "federation.max_samples": 2**31,
    "unlearning.enabled_at": 0,
    "unlearning.marking_rounds": 0,
}


def config_for(strategy: object, settings: Overrides) -> tuple[Config, Treatment, int | None]:
    """With the strategy's treatment, and the app's number of rounds if the settings give it."""
    name, treatment = type(strategy).__name__, treatment_of(strategy)
    if treatment.kind == "refused":
        raise ConfigError(
            f"VeriFi cannot wrap {name}: {treatment.reason}.",
            "docs/flower-app.md lists the strategies that work.",
        )
    given = parse_overrides(settings)
    # A mistake is refused, even in a setting that would have had no effect.
    build_config([*parse_overrides(_DEFAULTS | {"federation.clients": 2**31}), *given])
    used = [each for each in given if spelled(each.key) in APP_SETTINGS]
    if ignored := [each.key for each in given if each not in used]:
        log.warning("The app decides this by itself, so it has no effect here: %s.", few_of(ignored))
    is_sum = treatment.kind == "unwound"
    rule = {"federation.aggregation": "fedavg" if is_sum else name}
    config = build_config([*parse_overrides(_DEFAULTS | rule), *used])
    require_app_method(config.method)
    if config.method == "unwind" and not is_sum:
        config = build_config(parse_overrides({"unlearning.method": LAST_RESORT}), base=config)
    has_rounds = any(spelled(each.key) == "federation.rounds" for each in used)
    return config, treatment, config.federation.rounds if has_rounds else None


def announce(strategy: object, config: Config, treatment: Treatment) -> None:
    name = type(strategy).__name__
    if config.method == "nf":
        log.warning("Under the method nf, a leaver only stops taking part. Nothing is unlearned.")
    elif treatment.kind == "retrained":
        log.warning(
            "Under %s no member has a contribution to take out, since %s. When one leaves, the model is "
            "retrained from the start (rt), and the leaver gets no proof.",
            *(name, treatment.reason),
        )
    elif config.method == LAST_RESORT:
        log.info("When a member leaves, the model is retrained from the start (rt).")
    else:
        log.info(
            "When a member leaves, it is unwound. Every round checks that %s took a weighted mean.", name
        )
