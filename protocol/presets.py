"""Named configurations, as their differences from the defaults."""

from pydantic import JsonValue

Preset = dict[str, JsonValue]

# The paper's schedule: marking in rounds 110-119, unlearning from 120, checking up to round 200.
_MNIST: Preset = {
    "data.source": "mnist",
    "federation.clients": 100,
    "federation.rounds": 200,
    "federation.evaluate_every": 5,
    "unlearning.enabled_at": 40,
    "unlearning.marking_rounds": 10,
    "unlearning.checking_rounds": 70,
    "unlearning.epsilon": 0.2,
}

PRESETS: dict[str, Preset] = {
    "demo": {},
    "mnist": _MNIST,
    "fashion-mnist": _MNIST | {"data.source": "fashion-mnist"},
    "custom": {
        "data.source": "custom",
        "federation.clients": 3,
        "federation.per_round": 3,
        "federation.rounds": 30,
    },
}
