import re
import tracemalloc

import numpy as np
import pytest
from common import KERNEL, closed_form, final
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import signal

import qutip_qif as qif


def test_reference_design():
    t = np.linspace(0, 4, 4001)
    assert_allclose(KERNEL(t), closed_form(t), atol=1e-12)
    slope = (closed_form(t + 1e-6) - closed_form(t - 1e-6)) / 2e-6
    assert_allclose(KERNEL.derivative(t), slope, atol=1e-7)
    assert KERNEL.transfer(1.35) == pytest.approx(0.759952, abs=1e-6)


def test_report_matches_a_plain_fft():
    gain = np.abs(np.fft.rfft(closed_form(np.arange(4000) / 1000), 2**22)) / 1000
    f = np.fft.rfftfreq(2**22, 1e-3)
    band, report = f[gain**2 > gain.max() ** 2 / 2], KERNEL.report()
    assert report.center == pytest.approx(band.mean(), abs=5e-4)
    assert report.fwhm == pytest.approx(np.ptp(band), abs=5e-4)
    assert report.gain == pytest.approx(gain.max(), rel=1e-5)
    peaks = np.sort(gain[signal.find_peaks(gain)[0]])
    assert report.sidelobe_db == pytest.approx(20 * np.log10(peaks[-2] / peaks[-1]), abs=0.05)
    assert report.dc_leakage_db == pytest.approx(20 * np.log10(gain[0] / gain.max()), abs=0.05)
    assert 2 * np.pi * report.peak_rabi == pytest.approx(7.469, abs=1e-3)


@pytest.mark.parametrize("window", ["hann", "blackman", ("kaiser", 6), "boxcar"])
def test_windows_are_scipys(window):
    taps = signal.firwin(401, 0.25, window=window, fs=100)
    kernel = qif.bandpass(0, 0.25, 4.0, window=window)
    assert_allclose(kernel(np.arange(401) / 100), 0.9 * taps / taps.max(), atol=1e-9)


@given(st.floats(1, 5), st.floats(0.2, 0.9), st.floats(3.5, 9), st.floats(-4, 4))
def test_kernels_are_smooth_bounded_and_end_at_zero(center, cutoff, duration, phase):
    kernel = qif.bandpass(center, cutoff, duration, phase=phase)
    t = np.linspace(0, duration, 20001)
    assert np.abs(kernel(t)).max() <= 0.9 + 1e-12
    assert np.abs(kernel([1e-9, duration - 1e-9])).max() < 1e-7
    assert_allclose(np.gradient(kernel(t), t)[1:-1], kernel.derivative(t)[1:-1], atol=2e-3)
    assert np.angle(kernel.transfer(center) * np.exp(-1j * phase)) == pytest.approx(0, abs=0.02)


def test_unresolved_request_names_a_duration_that_works_and_leaks_little():
    with pytest.warns(qif.QIFWarning, match="cannot resolve") as caught:
        kernel = qif.bandpass(1.35, 0.125, 4.0)
    assert caught[0].filename == __file__
    assert kernel.report().dc_leakage_db < -41
    qif.bandpass(1.35, 0.125, float(re.search(r"of ([\d.]+) would", str(caught[0].message))[1]))
    with pytest.warns(qif.QIFWarning, match="merge"):
        qif.multiband([1.5, 1.7], 0.25, 4.0)


def test_millisecond_kernel_allocates_nothing():
    tracemalloc.start()
    qif.synthesize(qif.bandpass(1.0, 0.25, 2700.0))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100_000


def test_multiband_weights_and_phases():
    kernel = qif.multiband([1.5, 3], 0.25, 8.0, weights=[1, 0.2], phases=[0.3, -1])
    low, high = kernel.transfer([1.5, 3])
    assert high / low == pytest.approx(0.2 * np.exp(-1.3j), abs=3e-3)
    assert [band.center for band in kernel.report().bands] == pytest.approx([1.5, 3], abs=5e-3)


def test_from_response_follows_magnitude_and_phase():
    f = np.linspace(0, 4, 801)
    wanted = np.exp(-(((f - 2) / 0.6) ** 2) + 1j * (0.7 + 1.5 * (f - 2) ** 2))
    kernel = qif.from_response(f, wanted, 40.0)
    assert_allclose(kernel.transfer(f) / kernel.scale, wanted, atol=4e-3)
    assert np.abs(kernel(np.linspace(0, 40, 400001))).max() == pytest.approx(0.9, abs=1e-5)


def test_from_response_takes_steps_and_warns_of_what_does_not_fit():
    kernel = qif.from_response([0, 1, 1, 2, 2, 3], [0, 0, 1, 1, 0, 0], 10.0)
    assert np.abs(kernel.transfer([0.5, 1, 1.5])) / kernel.scale == pytest.approx(
        [0, 0.5, 1], abs=5e-3
    )
    with pytest.warns(qif.QIFWarning, match="a duration of 26"):
        qif.from_response([1, 1.05], [1, 1], 4.0)
    f = np.linspace(1, 3, 500)
    with pytest.warns(qif.QIFWarning, match="cannot resolve"):
        qif.from_response(f, np.exp(-2j * np.pi * f * 3), 4.0)


@given(st.lists(st.integers(-9, 9), min_size=1, max_size=40).filter(any))
def test_taps_keep_their_response(taps):
    kernel, f = qif.from_taps(taps, 10.0), np.linspace(0, 4, 101)
    # Reversed in time and referred to the middle tap.
    wanted = signal.freqz(taps[::-1], worN=f, fs=10)[1] * np.exp(
        1j * np.pi * f * (len(taps) - 1) / 10
    )
    top = np.abs(np.fft.rfft(taps, 1024)).max()
    assert_allclose(kernel.transfer(f) * 10 / kernel.scale, wanted, atol=1e-4 * top)


def test_oversampled_taps_give_a_drive_with_no_ripple():
    kernel = qif.from_taps(signal.firwin(1001, [1.1, 1.6], pass_zero=False, fs=250), 250)
    t = np.linspace(0.1, 3.9, 20001)
    assert kernel.duration == 4
    assert kernel.bandwidth < 250 / 10
    assert_allclose(kernel.derivative(t), KERNEL.derivative(t), atol=1e-4 * 7.5)  # of the peak


def test_minimum_phase_filter_acts_on_a_chirp_as_lfilter_says():
    fs = 20
    taps = signal.minimum_phase(signal.firwin(121, [1, 2], pass_zero=False, fs=fs))
    kernel = qif.from_taps(taps, fs)
    drive = qif.synthesize(kernel)

    def chirp(t):
        return 0.01 * signal.chirp(t, 0.2, 20, 3)

    filtered = signal.lfilter(taps, 1, chirp(np.arange(400) / fs)) * kernel.scale / fs
    ends = np.arange(70, 400, 23)
    starts = ends / fs - kernel.duration + kernel.delay
    measured = [-final(drive, signal=lambda t, s=s: chirp(t + s))[0] for s in starts]
    assert_allclose(measured, filtered[ends], atol=3e-3 * np.abs(filtered).max())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: qif.bandpass(np.nan, 0.25, 4), "center must be finite"),
        (lambda: qif.bandpass(1, 0.25, -4), "duration must be greater than 0, got -4"),
        (lambda: qif.bandpass(-1, 0.25, 4), "center must be 0 or more"),
        (lambda: qif.bandpass(130, 0.25, 4, fs=250), "Nyquist"),
        (lambda: qif.bandpass(1.35e6, 0.25e6, 4), "too large.*units"),
        (lambda: qif.bandpass(0, 0.25, 4, phase=np.pi / 2), "zero everywhere"),
        (lambda: qif.bandpass(1, 0.25, 4, window="nope"), "window"),
        (lambda: qif.multiband([1, 2], 0.25, 4, weights=[1]), "equally long"),
        (lambda: qif.synthesize(qif.bandpass(1, 0.25, 4, peak=1)), "peak must be below 1"),
        (lambda: qif.synthesize(qif.from_taps([1, 2, 1], 5, peak=1)), "peak must be below 1"),
        (lambda: qif.from_taps([0, 0], 1), "all be zero"),
        (lambda: qif.from_taps([1, np.inf], 1), "finite"),
        (lambda: qif.from_response([2, 1], [1, 1], 4), "increase"),
        (lambda: qif.from_response([1e6, 2e6], [1, 1], 4), "too large"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@given(st.integers(0, 1000), st.sampled_from([0.8, 0.9, 2 / 3, 1.0]) | st.floats(0.01, 1))
def test_a_kernel_reaches_its_peak_and_rounding_never_takes_it_past(seed, peak):
    kernel = qif.from_taps(np.random.default_rng(seed).normal(size=20), 10, peak=peak)
    assert peak * (1 - 1e-12) <= kernel.peak <= peak
    top = np.abs(kernel(np.linspace(0, kernel.duration, 50_001))).max()
    assert peak * (1 - 1e-5) < top < peak * (1 + 1e-12)


@pytest.mark.parametrize("seed", range(8))
def test_a_peak_of_one_never_slips_into_the_exact_mapping(seed):
    kernel = qif.from_taps(np.random.default_rng(seed).normal(size=20), 10, peak=1)
    with pytest.raises(ValueError, match="peak must be below 1"):
        qif.synthesize(kernel)
