import numpy as np
import pytest
import torch

from unrolled.link import block_float
from unrolled.link.fronthaul import BlockFloatFronthaul
from unrolled.link.modulation import LEVELS, detected, modulated
from unrolled.system.draws import gaussian


def by_hand(words, bits, rounding):
    """One resource block of 24 integers: its mantissas and its exponent."""
    exponent = max(max(max(words), abs(min(words)) - 1).bit_length() - bits + 1, 0)
    if rounding == "truncate":
        return [word >> exponent for word in words], exponent
    return [min(round(word / 2**exponent), 2 ** (bits - 1) - 1) for word in words], exponent


@pytest.mark.parametrize("rounding", block_float.ROUNDINGS)
@pytest.mark.parametrize("bits", [1, 2, 4, 9, 14, 16])
def test_each_block_has_the_exponent_and_the_mantissas_of_the_specification(bits, rounding):
    source = np.random.default_rng(bits)
    words = np.array([source.integers(-(2**width), 2**width, 24) for width in range(16)])
    edges = [[edge] + [1] * 23 for edge in (-32768, 32767, 255, 256, -256, -257)]
    words = np.concatenate([words, edges, np.zeros((1, 24), int)])
    samples = torch.view_as_complex(torch.from_numpy(words).double().reshape(-1, 2))
    mantissas, exponents = block_float.compress(samples, bits, rounding)
    expected = [by_hand(block, bits, rounding) for block in words.tolist()]
    assert list(zip(mantissas.tolist(), exponents[:, 0].tolist(), strict=True)) == expected and exponents.max() <= 15
    restored = torch.view_as_real(block_float.decompress(mantissas, exponents)).reshape(-1, 24)
    assert ((restored - torch.from_numpy(words)).abs() < 2**exponents).all()


def test_nine_bits_make_a_resource_block_of_28_bytes_and_loud_samples_saturate():
    assert 12 * block_float.bits_per_sample(9) == pytest.approx(28 * 8)
    loud = torch.full((12,), 1e6 - 1e6j, dtype=torch.complex128)
    assert block_float.decompress(*block_float.compress(loud, 16))[0] == 32767 - 32768j


def test_rrhs_cancel_the_real_errors_of_those_before_them_in_each_subcarriers_order():
    samples, step = gaussian(np.random.default_rng(0), 2, 3, 1, 120), torch.tensor([[1e-3, 2e-3, 3e-3]] * 2).double()
    cancellation = torch.zeros(2, 3, 1, 3, 1, dtype=torch.complex128)
    orders = [(2, 0, 1), (1, 2, 0)]
    for row, (first, second, third) in enumerate(orders):
        cancellation[row, second, 0, first], cancellation[row, third, 0, second] = -1, -1
    errors = BlockFloatFronthaul(6, step, cancellation)(samples) - samples
    # The errors telescope, so their sum is that of the last RRH alone.
    assert (errors.sum(1).abs().square().mean((1, 2)) < 0.4 * errors.abs().square().sum(1).mean((1, 2))).all()


@pytest.mark.parametrize("levels", LEVELS.values())
def test_constellations_have_unit_power_and_are_detected(levels):
    indices = torch.cartesian_prod(torch.arange(levels), torch.arange(levels))
    symbols = modulated(indices, levels)
    assert symbols.abs().square().mean() == pytest.approx(1) and symbols.mean().abs() < 1e-12
    assert (detected(1.02 * symbols, levels) == indices).all()
