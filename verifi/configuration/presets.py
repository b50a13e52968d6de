"""Named configurations, as their differences from the defaults."""

from pydantic import JsonValue

Preset = dict[str, JsonValue]

_UNLEARNING_ROUNDS = 10


def _paper_schedule(*, enabled: int, marking: int, unlearning: int, total: int) -> Preset:
    """From the paper's T_enabled, t_m, t_u and T_total: a case opened at t_m ends with the last round."""
    return {
        "federation.clients": 100,
        "federation.rounds": total,
        "federation.evaluate_every": 5,
        "unlearning.enabled_at": enabled,
        "unlearning.marking_rounds": unlearning - marking,
        "unlearning.checking_rounds": total - unlearning - _UNLEARNING_ROUNDS,
    }


def _deep(source: str, model: str, *, pixels: int, batch: int) -> Preset:
    return {
        "data.source": source,
        "data.image_size": pixels,
        "model.name": model,
        "training.epochs": 10,
        "training.batch_size": batch,
        # With momentum 0.9, steps are as large as with the paper's plain learning rate of 0.1.
        "training.learning_rate": 0.01,
        "federation.round_timeout": 7200,
    }


_LONG = _paper_schedule(enabled=40, marking=110, unlearning=120, total=200)
_MEDICAL = _paper_schedule(enabled=40, marking=106, unlearning=112, total=130)
_MNIST: Preset = _LONG | {"data.source": "mnist", "unlearning.epsilon": 0.2}
# The usual recipe for 95% on CIFAR-10. Ten members train side by side, so the steps in a row are fewer.
_AS_TRAINED_CENTRALLY: Preset = {
    "training.epochs": 5,
    "training.augment": "crop-flip",
    "training.learning_rate": 0.1,
    "training.weight_decay": 5e-4,
    "training.warmup_rounds": 10,
    "training.schedule": "cosine",
    "training.schedule_floor": 0.01,
}
_SPEECH: Preset = {"model.name": "cnn-lstm", "training.batch_size": 16, "training.clip_norm": 5}
_FEW_CLIENTS: Preset = {"federation.clients": 3, "federation.per_round": 3, "federation.rounds": 30}
_TABLE: Preset = _FEW_CLIENTS | {
    "data.source": "table",
    "model.name": "mlp",
    "training.batch_size": 16,
    "training.learning_rate": 0.02,
    "training.clip_norm": 5,
}

PRESETS: dict[str, Preset] = {
    "demo": {},
    "mnist": _MNIST,
    "fashion-mnist": _MNIST | {"data.source": "fashion-mnist"},
    "cifar10": _LONG | _deep("cifar10", "resnet18", pixels=32, batch=128),
    "cifar10-long": _paper_schedule(enabled=40, marking=910, unlearning=920, total=1000)
    | _deep("cifar10", "resnet18", pixels=32, batch=64)
    | _AS_TRAINED_CENTRALLY,
    "speech-commands": _paper_schedule(enabled=25, marking=60, unlearning=70, total=100)
    | _SPEECH
    | {"data.source": "speech-commands"},
    "isic": _MEDICAL | _deep("isic", "densenet121", pixels=224, batch=8),
    "covid": _MEDICAL | _deep("covid", "resnet18", pixels=224, batch=16),
    "imagenet-mini": _paper_schedule(enabled=140, marking=186, unlearning=192, total=210)
    | _deep("imagenet-mini", "resnet18", pixels=224, batch=16),
    "vggface-mini": _paper_schedule(enabled=240, marking=306, unlearning=312, total=330)
    | _deep("vggface-mini", "resnet18", pixels=224, batch=16),
    "spoken-digits": _SPEECH | {"data.source": "spoken-digits", "data.sample_rate": 8000},
    "images": _FEW_CLIENTS
    | {
        "data.source": "images",
        "model.name": "small-cnn",
        "model.norm": "group",
        "training.batch_size": 16,
        "training.learning_rate": 0.02,
    },
    "audio": _FEW_CLIENTS | _SPEECH | {"data.source": "audio"},
    "table": _TABLE,
    "regression": _TABLE | {"data.regression": True, "training.learning_rate": 0.005},
    "custom": _FEW_CLIENTS | {"data.source": "custom"},
}
