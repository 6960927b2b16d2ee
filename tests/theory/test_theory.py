import warnings

import numpy as np
import pytest
import qutip
from common import DRIVE, PINK, TABLE, final
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import qutip_qif as qif
from qutip_qif.theory.decay import forecast
from qutip_qif.theory.ensemble import Ensemble

T1 = qif.Relaxation(4000)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("protocol", "edges", "tolerance"),
    [
        (DRIVE, np.linspace(0, 4, 4001), 2e-5),
        (qif.cpmg(5, 4.0, pi_duration=0.2), None, 1e-8),
        (qif.xy8(8, 4.0), None, 1e-8),
    ],
)
def test_filter_function_agrees_with_the_filter_functions_package(protocol, edges, tolerance):
    ff = pytest.importorskip("filter_functions")
    edges = protocol.breakpoints if edges is None else edges
    x, y, _ = protocol.fields((edges[1:] + edges[:-1]) / 2)
    sx, sy, sz = (qutip.jmat(0.5, axis).full() for axis in "xyz")
    pulse = ff.PulseSequence(
        [[sx, x], [sy, y]], [[sz, np.ones(x.size)]], np.diff(edges), basis=ff.Basis.pauli(1)
    )
    f = np.geomspace(0.01, 30, 80)
    theirs = 2 * np.abs(pulse.get_control_matrix(2 * np.pi * f)[0, 1:]) ** 2
    assert_allclose(qif.filter_function(protocol, f), theirs, atol=tolerance * theirs.max())


@pytest.mark.parametrize(
    ("protocol", "jumps"),
    [
        (DRIVE, 2),
        (qif.idle(4.0), 2),
        (qif.cpmg(3, 4.0, pi_duration=0), 14),
        (qif.udd(4, 4.0, shape="gaussian"), 2),
        (qif.spin_lock(1.1, 4.0), 2),
    ],
)
def test_sum_rule(protocol, jumps):
    f = np.arange(0, 4000.01, 0.1)
    tail = jumps / (4 * np.pi**2 * f[-1])  # each jump of n adds its square over (2πf)²
    total = np.trapezoid(qif.filter_function(protocol, f).sum(axis=0), f) + tail
    assert total == pytest.approx(2, abs=1e-6)


def test_hahn_closed_form_over_twelve_decades():
    f = np.geomspace(1e-6, 1e6, 500)
    expected = (2 * np.sin(np.pi * f * 1000) ** 2 / (np.pi * f)) ** 2
    ours = qif.filter_function(qif.hahn(2000.0, pi_duration=0), f)
    assert_allclose(ours[1], expected, rtol=1e-4, atol=1e-18)


@given(st.floats(0.5, 3), st.floats(-3, 3), st.floats(0.1, 0.99))
def test_the_y_filter_is_the_kernel(center, phase, peak):
    kernel, f = qif.bandpass(center, 0.3, 4.0, phase=phase, peak=peak), np.linspace(0, 9, 60)
    drive = qif.synthesize(kernel)
    assert_allclose(qif.filter_function(drive, f)[1], np.abs(kernel.transfer(f)) ** 2, atol=1e-8)
    # The closed-form frame against the one integrated from the fields.
    integrated = drive.analysis.frame(edges=drive.breakpoints).axis.fourier(f)
    assert_allclose(np.abs(integrated) ** 2, qif.filter_function(drive, f), atol=1e-7)


@pytest.mark.parametrize(("f", "amplitude", "exact", "magnus", "second"), TABLE)
def test_reference_table(f, amplitude, exact, magnus, second):
    tone = qif.Tone(f, amplitude)
    assert qif.predict_response(DRIVE, tone) == pytest.approx(magnus, abs=1e-6)
    for method in ("second_order", "convolution"):
        assert qif.predict_response(DRIVE, tone, method=method) == pytest.approx(second, abs=1e-6)


def test_convolution_form_with_an_asymmetric_kernel():
    kernel = qif.bandpass(1.35, 0.25, 4.0, phase=1.0)
    t = np.linspace(0, 4, 4001)
    b = 0.2 * np.sin(2 * t**2)
    area = np.convolve(b, kernel(4 - t))[t.size - 1] * t[1]
    z = qif.predict_response(qif.synthesize(kernel), (t, b), method="convolution")
    assert 1 - z == pytest.approx(area**2 / 2, rel=1e-5)


@pytest.mark.parametrize(
    ("protocol", "part", "method", "power"),
    [
        (DRIVE, slice(None), "first_order", 2),
        (DRIVE, slice(None), "second_order", 3),
        (DRIVE, slice(None), "magnus", 2),
        (DRIVE, 2, "second_order", 4),
        (DRIVE, 2, "magnus", 4),
        (qif.spin_lock(1.2, 4.0), slice(None), "second_order", 3),
    ],
)
def test_errors_fall_with_the_right_power(protocol, part, method, power):
    def error(amplitude):
        tone = qif.Tone(1.35, amplitude, 0.3)
        gap = qif.predict_bloch(protocol, tone, method=method) - final(protocol, signal=tone)
        return np.linalg.norm(gap[part])

    assert np.log2(error(0.4) / error(0.2)) == pytest.approx(power, abs=0.15)


def long_qif(duration, cutoff=0.25):
    return qif.synthesize(qif.bandpass(1.0, cutoff, duration))


@pytest.mark.parametrize(
    ("protocol", "noise"),
    [
        (DRIVE, [PINK, T1]),
        (long_qif(50), [PINK, T1]),
        (long_qif(50, 0.02), [PINK, qif.Relaxation(300, 200, 0.1)]),
        (DRIVE, [qif.QuasiStatic(4)]),
        (DRIVE, [qif.Lorentzian(0.5, 0.3), qif.White(0.05)]),
        (qif.cpmg(8, 20.0), [PINK, T1]),
        (qif.cpmg(16, 30.0), [PINK, qif.QuasiStatic(5), qif.Relaxation(100, None, 0)]),
        (qif.ramsey(2.0), [PINK]),
        (qif.spin_lock(1.0, 20.0), [qif.OneOverF(0.3, 1e-3, 10)]),
    ],
)
def test_predicted_decay_agrees_with_monte_carlo(protocol, noise):
    data = qif.scan(protocol, noise=noise, trajectories=3000, seed=2)
    assert abs(qif.predict_decay(protocol, noise) - data.z) < 3.5 * data.z_error


@pytest.mark.parametrize(
    "noise",
    [
        *(qif.OneOverF(rms, 1e-3, 10) for rms in (2, 4, 8)),
        qif.OneOverF(3, 1e-3, 10, exponent=2),
        qif.Lorentzian(3, 5.0),
        qif.NarrowLine(2, 0.5, 0.01),
        qif.NarrowLine(1, 1.0),
        qif.NarrowLine(3, 0.2),
        qif.QuasiStatic(3),
        qif.Relaxation(50, 0.2),
    ],
    ids=repr,
)
@pytest.mark.parametrize(
    "protocol",
    [long_qif(4), long_qif(40), long_qif(40, 0.025), qif.spin_lock(1, 10), qif.cpmg(8, 4.0)],
    ids=["short", "long", "narrow", "lock", "cpmg"],
)
@pytest.mark.slow
def test_strong_noise_is_corrected_for_or_warned_of(protocol, noise):
    with warnings.catch_warnings(record=True, action="always") as caught:
        z = qif.predict_decay(protocol, noise)
    data = qif.scan(protocol, noise=noise, trajectories=2000, seed=2)
    warned = any(issubclass(w.category, qif.QIFWarning) for w in caught)
    assert warned or abs(z - data.z) < 0.1 * (1 - data.z) + 4 * data.z_error + 1e-6


def test_what_the_papers_drive_does_not_protect():
    both = qif.scan(
        {"qif": DRIVE, "idle": qif.idle(4)},
        noise=qif.QuasiStatic(0.707),
        trajectories=10**5,
        seed=1,
    )
    assert_allclose(both.z, 1, atol=1e-4)
    assert_allclose(both.fidelity, [0.516, 0.509], atol=4e-3)


@pytest.mark.parametrize(("f", "loss"), [(0.37, 0.0981), (0.87, 8.63e-7), (1.12, 2.51e-7)])
def test_a_kernel_that_passes_dc_loses_nothing_to_its_stop_band(f, loss):
    # The losses are from Gauss-Hermite quadrature over the line's two quadratures.
    z = qif.predict_decay(qif.synthesize(qif.bandpass(0, 0.25, 4.0)), qif.NarrowLine(1.0, f))
    assert 1 - z == pytest.approx(loss, rel=0.1)


@pytest.mark.parametrize("seed", range(3))
def test_theory_alone_holds_for_a_drive_that_ends_anywhere(seed):
    drive = qif.from_samples(np.arange(5), np.random.default_rng(seed).normal(0, 2, (3, 5)))
    x, w = np.polynomial.hermite_e.hermegauss(5)
    pairs = [(a + 1j * b, u * v / (2 * np.pi)) for a, u in zip(x, w) for b, v in zip(x, w)]
    truth = sum(
        weight * final(drive, signal=qif.Tone(0.3, 0.05 * abs(c), np.angle(c)))[2]
        for c, weight in pairs
    )
    theory = forecast(drive, Ensemble.of(drive, qif.NarrowLine(0.05, 0.3))).z
    assert theory - final(drive)[2] == pytest.approx(truth - final(drive)[2], rel=0.02)
