import numba
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.nn.functional import conv2d, max_pool2d
from torch.testing import assert_close

from verifi.data.repeatability import repeatable
from verifi.learning.models.pooled_conv import PooledConv
from verifi.learning.models.pooled_conv_kernels import _Kernel


def plain(layer, images):
    return max_pool2d(conv2d(images, layer.weight, layer.bias, padding=layer.margin).relu(), 2)


def grads_of(function, layer, images, **options):
    pooled = function(layer, images)
    weighting = torch.linspace(-1, 2, pooled.numel()).reshape(pooled.shape)
    return torch.autograd.grad((pooled.square() * weighting).sum(), (images, *layer.parameters()), **options)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    samples=st.integers(1, 3),
    channels=st.integers(1, 7),
    filters=st.integers(1, 17),
    height=st.integers(6, 13),
    width=st.integers(6, 13),
    margin=st.integers(0, 2),
)
def test_values_and_gradients_are_pytorchs(samples, channels, filters, height, width, margin):
    with repeatable(0):
        layer = PooledConv(channels, filters, margin)
        images = torch.randn(samples, channels, height, width, requires_grad=True)
    assert_close(layer(images), plain(layer, images))
    found, expected = grads_of(PooledConv.forward, layer, images), grads_of(plain, layer, images)
    assert_close(found, expected, rtol=1e-4, atol=1e-4)


def test_a_blank_background_sends_its_gradient_to_the_first_of_the_tied_corners():
    with repeatable(0):
        layer = PooledConv(1, 6, 2)
    images = torch.zeros(1, 1, 8, 8, requires_grad=True)
    assert_close(grads_of(PooledConv.forward, layer, images), grads_of(plain, layer, images))


def test_gradients_can_be_differentiated_again():
    with repeatable(0):
        layer, images = PooledConv(2, 3), torch.randn(2, 2, 8, 8, requires_grad=True)

    def curvature(function):
        first = grads_of(function, layer, images, create_graph=True)
        return torch.autograd.grad(sum(each.square().sum() for each in first), layer.weight)

    assert_close(curvature(PooledConv.forward), curvature(plain), rtol=1e-4, atol=1e-4)


def test_pooling_and_relu_do_not_hide_a_nan():
    layer, images = PooledConv(1, 2), torch.ones(1, 1, 12, 12)
    images[0, 0, 5, 6] = torch.nan
    assert torch.equal(layer(images).isnan(), plain(layer, images).isnan())


@pytest.mark.parametrize("shape", [(1, 3, 8, 8), (1, 2, 4, 8), (8, 8)])
def test_pictures_that_do_not_fit_are_refused(shape):
    with pytest.raises(RuntimeError):
        PooledConv(2, 3)(torch.ones(shape))


def test_a_damaged_cache_of_machine_code_only_costs_time(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    values = np.zeros(1, np.float32)
    _Kernel(add_one)(values)
    [index] = tmp_path.rglob("*.nbi")
    index.write_bytes(b"")
    _Kernel(add_one)(values)
    assert values == 2


def add_one(values):
    values[0] += 1
