import re

import numpy as np
import pytest
from common import DRIVE, KERNEL, PINK, bare, final, protection_figures
from numpy.testing import assert_allclose
from scipy import signal

import qutip_qif as qif


@pytest.mark.parametrize("choice", [{"park": 5}, {"max_rabi": 15}], ids=str)
def test_protected_reference_design(choice):
    drive = qif.protect(KERNEL, **choice)
    fidelity, kept, false, z = protection_figures(drive)
    assert fidelity >= 0.9999
    assert kept >= 0.9
    assert false < 0.02
    assert z >= 0.99
    assert drive.peak_rabi <= 15
    assert bare(drive, qif.Tone(1.35, 0.05))[0] == pytest.approx(-np.sin(0.05 * 0.759952), rel=1e-3)
    centers = [band.center for band in drive.report().extra_bands]
    for harmonic in (1, 3, 5):
        assert min(abs(center - harmonic * drive.park) for center in centers) < 0.01
    assert qif.scan(drive, frequency=drive.park, amplitude=0.3, phase=np.pi / 2).z < 0.9


def test_the_papers_drive_for_contrast():
    assert protection_figures(DRIVE)[0] == pytest.approx(0.516, abs=0.02)
    loss = (
        1
        - qif.scan(DRIVE, frequency=1.35, amplitude=0.05, detuning=2 * np.pi * np.array([0, 0.5])).z
    )
    assert_allclose(loss / loss[0], [1, 0.03], atol=0.01)


@pytest.mark.parametrize(
    ("kernel", "park"),
    [
        (KERNEL, 5),
        (KERNEL, None),
        (qif.bandpass(1.35, 0.3, 4.0, phase=1.0), 2.8),
        (qif.multiband([1, 2.2], 0.25, 6.0, phases=[0.4, 2]), None),
        (
            qif.from_taps(
                signal.minimum_phase(signal.firwin(121, [1, 2], pass_zero=False, fs=20)), 20
            ),
            7,
        ),
        (qif.bandpass(1.0, 0.001, 1000.0), 4.3),
    ],
    ids=["reference", "automatic", "phase", "two bands", "minimum phase", "millisecond"],
)
def test_protection_keeps_any_kernel(kernel, park):
    drive = qif.protect(kernel, park=park)
    f = np.linspace(0, 30, 3001)
    filters, wanted = qif.filter_function(drive, f), np.abs(kernel.transfer(f)) ** 2
    assert_allclose(filters[1], wanted, atol=1e-6 * wanted.max())
    assert filters[[0, 2], 0].max() < 1e-10 * kernel.duration**2
    assert qif.scan(drive).fidelity == pytest.approx(1, abs=1e-6)
    assert_allclose(drive.fields([0, kernel.duration]), 0, atol=1e-9)
    step = 1e-7
    for t in drive.breakpoints[1:-1]:
        before, at, after = drive.fields([t - step, t, t + step]).T
        assert_allclose((after - at) / step, (at - before) / step, atol=0.5, rtol=1e-3)


def test_automatic_park_avoids_a_noise_line():
    line = qif.NarrowLine(0.5, qif.protect(KERNEL, max_rabi=15).park, 0.1)
    both = {
        "blind": qif.protect(KERNEL, max_rabi=15),
        "told": qif.protect(KERNEL, max_rabi=15, noise=line),
    }
    blind, told = 1 - qif.scan(both, noise=line, seed=1).fidelity
    assert told < blind / 10


def test_protection_says_why_it_cannot():
    with pytest.raises(ValueError, match="takes a Rabi frequency of") as caught:
        qif.protect(KERNEL, max_rabi=3)
    needed = float(re.search(r"frequency of ([\d.]+\d)", str(caught.value))[1])
    assert qif.protect(KERNEL, max_rabi=needed).peak_rabi <= needed
    with pytest.raises(ValueError, match="above max_rabi"):
        qif.protect(KERNEL, park=5, max_rabi=10)
    with pytest.raises(ValueError, match="cycles in the duration"):
        qif.protect(KERNEL, park=0.1)
    with pytest.warns(qif.QIFWarning, match="passes DC"):
        qif.protect(qif.bandpass(0, 0.25, 4), park=5)


def decibels(kernel, low, high):
    t = np.linspace(0, kernel.duration, 4001)
    waves = np.exp(2j * np.pi * np.outer(np.linspace(low, high, 700), t))
    return 20 * np.log10(np.abs(np.trapezoid(kernel(t) * waves, t)))


@pytest.mark.parametrize("envelope", ["kaiser", "slepian", "equiripple"])
def test_specification_is_met_by_the_shortest_kernel(envelope):
    passing, stopping = [(0.9, 1.1), (2.4, 2.5)], [(0, 0.4), (1.6, 1.9), (3, 6)]
    options = {
        "notches": [(1.7, 1.75)],
        "attenuation": 45,
        "notch_attenuation": 70,
        "envelope": envelope,
    }
    kernel = qif.from_specification(passing, stopping, max_rabi=1.2, **options)
    gains = np.concatenate([decibels(kernel, *band) for band in passing])
    assert np.ptp(gains) <= 1
    assert max(decibels(kernel, *band).max() for band in stopping) <= gains.max() - 45
    assert decibels(kernel, 1.7, 1.75).max() <= gains.max() - 70
    assert 1.199 < qif.synthesize(kernel).peak_rabi <= 1.2
    with pytest.raises(ValueError, match="would meet it"):
        qif.from_specification(passing, stopping, duration=0.97 * kernel.duration, **options)


def test_equiripple_is_about_as_short_as_remez():
    kernel = qif.from_specification([(1.8, 2.2)], [(0, 1.3), (2.7, 6)], envelope="equiripple")
    for taps in range(21, 200, 2):
        h = signal.remez(taps, [0, 1.3, 1.8, 2.2, 2.7, 6], [0, 1, 0], weight=[5.44, 1, 5.44], fs=12)
        if np.abs(signal.freqz(h, worN=np.linspace(2.7, 6, 500), fs=12)[1]).max() < 0.01057:
            break
    assert kernel.duration == pytest.approx(taps / 12, rel=0.1)


@pytest.mark.parametrize("envelope", ["kaiser", "slepian", "equiripple"])
def test_a_notch_of_60_db_confirmed_by_simulation(envelope):
    kernel = qif.from_specification([(1.95, 2.05)], notches=[2.6], duration=10, envelope=envelope)
    drive = qif.synthesize(kernel)
    centre = abs(final(drive, signal=qif.Tone(2.0, 0.02))[0])
    notch = max(abs(final(drive, signal=qif.Tone(2.6, 0.02, phase))[0]) for phase in (0, np.pi / 2))
    assert kernel.duration == 10
    assert centre > 0.02 * 0.5
    assert notch < 1e-3 * centre


@pytest.mark.parametrize(("line", "beats_xy8"), [(1.15, True), (1.35, True), (1.25, False)])
def test_adapted_kernel_against_the_band_pass_and_xy8_in_monte_carlo(line, beats_xy8):
    # At 1.25 MHz the line falls on a null of XY8, which then wins by its larger gain.
    noise = [qif.NarrowLine(1.5, line, 0.03), qif.OneOverF(0.05, 1e-3, 10)]
    kernel = qif.adapt(noise, (0.98, 1.02), 4.0, max_rabi=15.625)
    plain = qif.bandpass(1.0, 0.25, 4.0)
    rivals = {
        "adapted": qif.synthesize(kernel),
        "plain": qif.synthesize(plain),
        "XY8": qif.xy8(8, 4.0),
    }
    data = qif.scan(
        rivals,
        frequency=[0.98, 1, 1.02],
        amplitude=[-0.01, 0.01],
        noise=noise,
        trajectories=4000,
        seed=99,
    )
    # A single shot gives ±1, so the signal-to-noise ratio is the slope of <σx>.
    adapted, plain, xy8 = np.abs(data.x.diff("amplitude").values[..., 0])
    assert np.all(adapted > 1.5 * plain)
    assert np.all((adapted > xy8) == beats_xy8)


def test_adapted_kernel_keeps_its_limits_and_uses_them():
    kernel = qif.adapt(PINK, (1.9, 2.1), 3.0, max_rabi=1.0, peak=0.8)
    assert 0.99 < qif.synthesize(kernel).peak_rabi <= 1
    # With no noise or Rabi limit it nears a full-height cosine, less the rise at either end.
    free = qif.adapt((), (3, 3), 5.0, peak=0.8)
    assert free.peak <= 0.8
    assert 0.8 * (5 - 2 * 5 / 16) / 2 < free.transfer(3).real < 0.8 * 5 / 2


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: qif.from_specification([(1, 2)], [(1.5, 3)]), "touches"),
        (lambda: qif.from_specification([(1, 2)]), "stopbands or notches"),
        (lambda: qif.from_specification([(1, 1.1)], [(1.1001, 30)]), "no duration"),
        (lambda: qif.adapt(PINK, (2, 1), 4), "band must be"),
        (lambda: qif.adapt(PINK, (1e6, 2e6), 4), "too large"),
        (lambda: qif.compare(1, 4, max_rabi=0.05), "max_rabi must be at least"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
