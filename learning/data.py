"""Loads the data that a configuration names."""

from dataclasses import replace

from ..protocol.data_config import DataConfig, Schema
from ..protocol.errors import ConfigError
from ..protocol.registry import Registry
from .samples import Corpus, Samples
from .schemas import check_fits, merge_schemas
from .sources.source import Source

__all__ = ["SOURCES", "describe", "load_corpus", "load_server_view", "merge_schemas"]

SOURCES: Registry[Source] = Registry(
    "data source",
    "verifi.sources",
    {
        name: f"verifi.learning.sources.{place}"
        for name, place in {
            "digits": "digits:SOURCE",
            "mnist": "idx:MNIST",
            "fashion-mnist": "idx:FASHION_MNIST",
        }.items()
    },
)

# Stands for a Dataset that a program hands over, so no reader exists.
CUSTOM = "custom"


def load_corpus(data: DataConfig, seed: int, schema: Schema | None = None) -> Corpus:
    """The whole data set. With the federation's schema, labels and columns follow that."""
    if data.source == CUSTOM:
        raise ConfigError(
            "The `custom` data source reads no files.",
            "Pass your own Dataset through the Python API, or use the preset images, audio or table.",
        )
    corpus = SOURCES[data.source].read(data, seed, schema)
    if schema is None:
        return corpus
    check_fits(corpus.schema, schema)
    return replace(corpus, schema=schema)


def describe(data: DataConfig, seed: int) -> Schema:
    """A client's own classes and columns, for a server that has no data."""
    return load_corpus(data, seed).schema


def load_server_view(data: DataConfig, seed: int) -> tuple[Schema | None, Samples | None]:
    """The schema and the test set, as far as a server can know them."""
    if data.source == CUSTOM or (data.path is None and not SOURCES[data.source].public):
        return None, None
    corpus = load_corpus(data, seed)
    return corpus.schema, corpus.test
