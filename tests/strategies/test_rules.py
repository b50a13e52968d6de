import gc

import numpy as np
import pytest
from flwr.serverapp import strategy as flower

from verifi.core.config import FederationConfig
from verifi.core.errors import ConfigError
from verifi.strategies.flower_rules import as_rule
from verifi.strategies.registry import RULES
from verifi.strategies.rule import ClientUpdate, Rule, as_reply
from verifi.transport.wire import from_arrays

FLOWERS = {
    "fedavg": flower.FedAvg,
    "krum": lambda: flower.Krum(num_malicious_nodes=1),
    "median": flower.FedMedian,
    "trimmed-mean": lambda: flower.FedTrimmedAvg(beta=0.2),
    "bulyan": lambda: flower.Bulyan(num_malicious_nodes=1),
}


def cohort(count, seed, size=300):
    generator = np.random.default_rng(seed)
    return [
        ClientUpdate(f"c{index}", generator.standard_normal(size, np.float32), int(generator.integers(1, 50)))
        for index in range(count)
    ]


def of(*rows):
    return [ClientUpdate(f"c{index}", np.array(row, np.float32)) for index, row in enumerate(rows)]


@pytest.mark.parametrize("count", [7, 9, 11])
@pytest.mark.parametrize("name", FLOWERS)
def test_each_rule_agrees_with_flowers_own(name, count, monkeypatch):
    monkeypatch.setattr(gc, "collect", lambda: 0)  # Flower's Bulyan spends nearly all its time there.
    for seed in range(5):
        updates = cohort(count + (name != "bulyan") * (seed % 2), seed)
        wide = [as_reply(update._replace(vector=update.vector.astype(np.float64))) for update in updates]
        expected, _ = FLOWERS[name]().aggregate_train(1, wide)
        for rule in (RULES[name](), as_rule(FLOWERS[name]())):
            ours, _ = rule.aggregate_train(1, [as_reply(update) for update in updates])
            np.testing.assert_allclose(from_arrays(ours), expected["flat"].numpy(), rtol=1e-6, atol=1e-7)


def test_the_server_rate_scales_the_step():
    assert RULES["fedavg"](FederationConfig(server_lr=10)).step(of([1, 2], [3, 6])).tolist() == [20, 40]


@pytest.mark.parametrize("size", [600_000, 4_500_000])
def test_a_large_average_has_the_bits_of_the_plain_formula(size):
    first, *others = cohort(3, 0, size)
    updates = [first._replace(weight=1), *others]
    total = sum(update.vector.astype(np.float64) * update.weight for update in updates)
    expected = (total / sum(update.weight for update in updates) * 0.7).astype(np.float32)
    assert np.array_equal(RULES["fedavg"](FederationConfig(server_lr=0.7)).step(updates), expected)


def test_krum_tells_small_differences_apart_beside_large_values():
    updates = of(*([1e4, offset] for offset in (0, 0.001, 0.002, 0.01, 0.02)))
    assert [name for name, _ in RULES["krum"]().shares(updates)] == ["c1"]
    assert [name for name, _ in as_rule(FLOWERS["krum"]()).shares(updates)] == ["c1"]


@pytest.mark.parametrize(("name", "smallest"), [("krum", 5), ("bulyan", 7), ("trimmed-mean", 5)])
def test_a_cohort_that_is_too_small_gives_no_step(name, smallest):
    replies = [as_reply(update) for update in cohort(smallest, 0)]
    assert RULES[name]().aggregate_train(1, replies)[0] is not None
    assert RULES[name]().aggregate_train(1, replies[1:]) == (None, None)


def test_the_shares_of_an_average_add_up_to_its_step():
    updates, rule = cohort(6, 0), RULES["fedavg"](FederationConfig(server_lr=2))
    np.testing.assert_allclose(sum(share for _, share in rule.shares(updates)), rule.step(updates), atol=1e-6)


@pytest.mark.parametrize("count", [1, 2, 3, 6, 7])
def test_the_medians_quick_shares_are_the_plain_ones(count):
    updates = [update._replace(vector=update.vector.round(1)) for update in cohort(count, 0)]
    median = RULES["median"]()
    np.testing.assert_equal(dict(median.shares(updates)), dict(Rule.shares(median, updates)))


class Homemade(flower.FedAvg):
    pass


@pytest.mark.parametrize(
    ("strategy", "why"),
    [
        (flower.FedAvgM(server_momentum=0.9), "keeps state between rounds"),
        (flower.FedAdam(), "keeps state between rounds"),
        (flower.FedProx(proximal_mu=0.1), "in a way of its own"),
        (Homemade(), "nothing says that it keeps no state"),
    ],
)
def test_an_unsound_stock_strategy_is_refused_with_the_reason(strategy, why):
    with pytest.raises(ConfigError, match=why):
        as_rule(strategy)
