from dataclasses import replace

import pytest
import torch

from verifi.core.config import DataConfig
from verifi.core.errors import ConfigError
from verifi.data import load_splits
from verifi.data.splits import hold_out, split


@pytest.fixture(scope="module")
def corpus():
    return load_splits(DataConfig(), 0)


@pytest.mark.parametrize(
    ("data", "clients", "least"),
    [
        (DataConfig(), 7, 571),
        (DataConfig(), 4000, 1),
        (DataConfig(partition="dirichlet", alpha=1e-4), 100, 4),
        (DataConfig(partition="dirichlet", min_samples=40), 100, 40),
    ],
)
def test_every_sample_goes_to_one_client_and_nobody_goes_short(corpus, data, clients, least):
    shares = split(corpus, data, 0, clients)
    assert len(shares) == clients
    assert torch.cat([share.train.rows for share in shares]).sort().values.equal(corpus.train.rows)
    assert min(len(share.train) for share in shares) == least
    assert all(len(share.test) for share in shares)


def test_a_smaller_alpha_skews_more(corpus):
    def commonest_share(alpha):
        shares = split(corpus, DataConfig(partition="dirichlet", alpha=alpha), 0, 20)
        return sum(share.train.labels.bincount().max() / len(share.train) for share in shares) / 20

    assert commonest_share(0.05) > 0.6
    assert commonest_share(100) < 0.2


def test_a_split_follows_its_seed(corpus):
    first, again, other = (split(corpus, DataConfig(), seed, 5)[0].train.rows for seed in (1, 1, 2))
    assert first.equal(again) and not first.equal(other)


@pytest.mark.parametrize(
    ("partition", "clients", "message"),
    [("iid", 4001, "4,001 clients"), ("dirichlet", 1001, "min_samples"), ("speaker", 2, "who made")],
)
def test_an_impossible_split_says_why(corpus, partition, clients, message):
    with pytest.raises(ConfigError, match=message):
        split(corpus, DataConfig(partition=partition), 0, clients)


def test_a_share_of_each_class_is_held_out_only_without_a_test_set(corpus):
    assert hold_out(corpus, DataConfig(), 0) is corpus
    held = hold_out(replace(corpus, test=None), DataConfig(), 0)
    assert held.test.labels.bincount().tolist() == [80] * 10
    assert torch.cat([held.train.rows, held.test.rows]).sort().values.equal(corpus.train.rows)
    share = split(replace(corpus, test=None), DataConfig(), 0, 4)[0]
    assert (len(share.train), len(share.test)) == (800, 200)
