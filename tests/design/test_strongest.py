"""The strongest kernel, judged by plain sums over the drive as it is played."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import fft, integrate, optimize

import qutip_qif as qif


def played(kernel, rate=400):
    """|∫ sin θ exp(-2πi f t) dt|² over ideal pulses', with θ integrated from the drive's field."""
    t = np.linspace(
        0, kernel.duration, int(rate * kernel.duration * kernel.centers.max()) // 2 * 2 + 8001
    )
    field = qif.synthesize(kernel).fields(t)[0]
    theta = -integrate.cumulative_simpson(field, x=t, initial=0)
    size = fft.next_fast_len(24 * t.size)
    powers = np.abs(fft.rfft(np.sin(theta), size) * t[1]) ** 2 / (2 * t[-1] / np.pi) ** 2
    f = fft.rfftfreq(size, t[1])
    sums = np.exp(-2j * np.pi * np.outer(kernel.centers, t - t[-1] / 2)) @ np.sin(theta) * t[1]
    power = np.abs(sums).min() ** 2 / (2 * t[-1] / np.pi) ** 2
    beyond = np.abs(f[:, None] - kernel.centers).min(axis=1) >= kernel.guard
    levels = np.where(beyond, 10 * np.log10(powers / power + 1e-30), -np.inf)
    return power, f, levels, np.angle(sums), np.abs(field).max() / (2 * np.pi)


@pytest.mark.parametrize(
    "leak, rabi, least", [(-25, 15.625, 0.60), (-30, 15.625, 0.49), (-25, 1, 0.42)]
)
def test_it_reaches_its_power(leak, rabi, least):
    power, _, levels, _, peak = played(qif.strongest(1, 4, leak_db=leak, max_rabi=rabi))
    assert power >= least and leak - 0.2 < levels.max() <= leak and peak <= rabi


def test_a_programme_over_free_samples_does_hardly_better():
    t = (np.arange(200) + 0.5) / 100  # half of an even kernel, with no limit on its slope
    f = np.arange(0, 50, 0.02)
    rows = np.cos(2 * np.pi * np.outer(f[np.abs(f - 1) > 0.599], t)) / 50
    gain, level = np.cos(2 * np.pi * t) / 50, 10 ** (-25 / 20)
    limits = np.vstack([rows - level * gain, -rows - level * gain])
    best = -optimize.linprog(-gain, limits, np.zeros(len(limits)), bounds=(-1, 1)).fun
    assert 0.96 * best < abs(qif.strongest(1, 4).transfer(1)) < best


@settings(max_examples=8)
@given(
    cycles=st.floats(2, 90),
    leak=st.floats(-45, -15),
    rabi=st.none() | st.floats(0.3, 8),
    phase=st.floats(-3, 3),
    guard=st.floats(2.2, 5),
)
def test_every_request_is_kept(cycles, leak, rabi, phase, guard):
    kernel = qif.strongest(
        1, cycles, leak_db=leak, max_rabi=rabi, phase=phase, guard=guard / cycles
    )
    _, _, levels, phases, peak = played(kernel)
    assert levels.max() <= leak and peak <= (rabi or np.inf)
    assert phases == pytest.approx([phase], abs=1e-3)
    assert np.abs(kernel(np.linspace(0, cycles, 50_001))).max() <= kernel.peak < 1


@pytest.mark.parametrize("duration", [12, 60])
def test_two_centres_and_rejected_bands(duration):
    kernel = qif.strongest([1.7, 1], duration, reject=[3, (0.2, 0.5)], phase=0.4, max_rabi=3)
    power, f, levels, phases, peak = played(kernel)
    rejected = ((f >= 0.2) & (f <= 0.5)) | (np.abs(f - 3) < f[1] / 2)
    assert power > 0.17 and levels.max() <= -25 and levels[rejected].max() < -39.5 and peak <= 3
    assert_allclose(phases, 0.4, atol=1e-3)
    assert_allclose([band.center for band in kernel.report().bands], [1, 1.7], atol=0.01)


def test_its_size_does_not_grow_and_its_transform_is_that_of_its_values():
    short, long = qif.strongest(2, 500), qif.strongest(2, 100_000)
    assert short.coefficients.shape == long.coefficients.shape
    assert abs(long.transfer(2)) == pytest.approx(200 * abs(short.transfer(2)), rel=0.003)
    f = np.array([0, 0.3, 1.99, 2, 6.004, 31.7])
    assert_allclose(short.transfer(f), qif.Kernel.transfer(short, f), atol=1e-6)
    assert abs(short.transfer(0)) < 1e-6


def test_a_refusal_names_a_leak_that_is_possible():
    with pytest.raises(ValueError, match=r"leak_db=-\d+ is possible") as refusal:
        qif.strongest(1, 4, leak_db=-70)
    possible = int(str(refusal.value).split("leak_db=")[1].split()[0])
    # Dolph's window, the best there is, has 20 log₁₀ cosh(2.4π) = 59.5 dB on one carrier.
    assert -60 < possible < -50
    assert played(qif.strongest(1, 4, leak_db=possible))[2].max() <= possible


@pytest.mark.parametrize(
    "change, message",
    [
        ({"leak_db": 25}, "below 0"),
        ({"centers": 1e-6}, "at least 1 / duration"),
        ({"centers": 1e6}, "too large"),
        ({"reject": [1.2]}, "within the guard"),
        ({"max_rabi": 0}, "greater than 0"),
    ],
)
def test_bad_requests(change, message):
    with pytest.raises(ValueError, match=message):
        qif.strongest(**{"centers": 1, "duration": 4} | change)


def test_it_works_wherever_a_kernel_does():
    kernel = qif.strongest(1, 4, max_rabi=2)
    assert pickle.loads(pickle.dumps(kernel)) == kernel
    in_seconds = qif.strongest(1e6, 4e-6, max_rabi=2e6)
    assert 1e6 * in_seconds.transfer(1e6) == pytest.approx(kernel.transfer(1), rel=1e-3)
    for drive in qif.synthesize(kernel), qif.protect(kernel, park=12):
        x = qif.scan(drive, frequency=1, amplitude=0.01).x
        assert float(x) == pytest.approx(-0.01 * kernel.transfer(1).real, rel=0.01)
