"""The installed data sources, and the loading of the one that a configuration names."""

from dataclasses import replace

from ..configuration.plugins import Registry
from ..core.config import DataConfig
from ..core.errors import ConfigError, DataError
from ..core.layout import Schema
from .account import log_account, log_warnings
from .features import scaled_by
from .samples import DatasetSplits, Samples
from .schemas import check_fits
from .source import Source

SOURCES: Registry[Source] = Registry(
    "data source",
    "verifi.sources",
    {
        "digits": "verifi.data.small_images:BUNDLED_DIGITS",
        "mnist": "verifi.data.small_images:MNIST",
        "fashion-mnist": "verifi.data.small_images:FASHION_MNIST",
        "cifar10": "verifi.data.small_images:CIFAR_10",
        "isic": "verifi.data.file_sets:ISIC",
        "covid": "verifi.data.file_sets:COVID",
        "imagenet-mini": "verifi.data.file_sets:IMAGENET_MINI",
        "vggface-mini": "verifi.data.file_sets:VGGFACE_MINI",
        "images": "verifi.data.file_sets:IMAGES",
        "speech-commands": "verifi.data.file_sets:SPEECH_COMMANDS",
        "spoken-digits": "verifi.data.file_sets:SPOKEN_DIGITS",
        "audio": "verifi.data.file_sets:AUDIO",
        "table": "verifi.data.tables.reader:SOURCE",
    },
)

# Stands for a Dataset that a program hands over, so no reader exists.
CUSTOM = "custom"

_SERVER_LIMIT = 16


def read_splits(data: DataConfig, seed: int, schema: Schema | None = None) -> DatasetSplits:
    """Whatever the source holds, even if that is only a test set."""
    if data.source == CUSTOM:
        fix = "Pass your own Dataset through the Python API, or use the preset images, audio or table."
        raise ConfigError("The `custom` data source reads no files.", fix)
    if data.regression and data.source != "table" and data.source in SOURCES.built_in:
        fix = "Use the preset regression, or pass your own data with loss= through the Python API."
        raise ConfigError(f"data.regression is for tables, and data.source is {data.source}.", fix)
    return SOURCES[data.source].read(data, seed, schema)


def load_splits(
    data: DataConfig, seed: int, schema: Schema | None = None, *, earlier: DatasetSplits | None = None
) -> DatasetSplits:
    """The whole data set. With the federation's schema, labels and columns follow that.

    Of what an `earlier` reading has said, nothing is said again.
    """
    splits = read_splits(data, seed, schema)
    if earlier is None or (earlier.layout, earlier.skipped) != (splits.layout, splits.skipped):
        log_account(splits, data.path, trains=True)
    else:
        log_warnings(each for each in splits.warnings if each not in earlier.warnings)
    if not len(splits.train):
        raise DataError(f"{data.path!r} holds a test set, but nothing to train on.", "Add a training set.")
    if schema is None:
        return splits
    check_fits(splits.schema, schema)
    return replace(splits, schema=schema)


def load_server_view(
    data: DataConfig, seed: int, schema: Schema | None = None
) -> tuple[Schema | None, Samples | None]:
    """The schema and the test set, as far as a server can know them."""
    if data.source == CUSTOM or (data.path is None and SOURCES[data.source].needs_path):
        return None, None
    # The server trains nothing, so it need not decode the training set.
    splits = read_splits(data.model_copy(update={"limit": _SERVER_LIMIT}), seed, schema)
    log_account(splits, data.path, trains=False)
    return splits.schema, None if splits.test is None else scaled_by(splits.test, splits.test)
