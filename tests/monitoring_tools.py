"""Reads what a server shows of itself, with Prometheus's parser and TensorBoard's reader."""

import re
from datetime import UTC, datetime
from urllib.request import ProxyHandler, build_opener

from prometheus_client.parser import text_string_to_metric_families
from tensorboard.backend.event_processing.plugin_event_multiplexer import EventMultiplexer
from tensorboard.util.tensor_util import make_ndarray

from verifi.server.metrics import federation_metrics
from verifi.transport.grpc_grid import Traffic


def get(url):
    with build_opener(ProxyHandler({})).open(url, timeout=60) as response:
        return response.read().decode()


def by_name(families):
    """A label's value follows a colon."""
    return {
        ":".join([each.name.removeprefix("verifi_"), *each.labels.values()]): each.value
        for family in families
        for each in family.samples
    }


def scrape(address):
    return by_name(text_string_to_metric_families(get(f"http://{address}/metrics")))


def metrics_of(state, now=None):
    return by_name(federation_metrics(state, now or datetime.now(UTC), Traffic()))


def metrics_address_in(log):
    return next(iter(re.findall(r"Metrics are at http://(\S+)/metrics", log)), None)


def curves(folder):
    """For each run and tag, the steps and values in the order in which TensorBoard draws them."""
    reader = EventMultiplexer(tensor_size_guidance={"scalars": 0}).AddRunsFromDirectory(str(folder))
    reader.Reload()
    return {
        run: {
            tag: [(each.step, make_ndarray(each.tensor_proto).item()) for each in reader.Tensors(run, tag)]
            for tag in tags["tensors"]
        }
        for run, tags in reader.Runs().items()
    }


def steps(folder, tag="round/updates"):
    return {run: [step for step, _ in tags.get(tag, ())] for run, tags in curves(folder).items()}
