"""Refocused drives, judged by plain rotations that share no code with their design."""

import pickle

import numpy as np
import pytest
import qutip
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from rotations import Run, box
from scipy import fft

import qutip_qif as qif

RABI = 15.625
NARROW = qif.Spread(0.4 * np.pi, 0.05)


def judge(drive, center, spins):
    """The mean's power, leak (dB), share outside and fidelity, and the worst idle error."""
    run, length = Run.of(drive, spins, rate=200), drive.duration
    # The running integrals of n, at even times.
    edges = np.append(0, np.cumsum(run.steps))
    even = np.linspace(0, length, int(250 * length))
    size = fft.next_fast_len(6 * even.size)
    f, mean, at_center = fft.rfftfreq(size, even[1]), 0, 0
    wave = np.exp(-2j * np.pi * center * run.times) * run.steps
    for spin in np.flatnonzero(run.weights):
        for n in run.axes[:, :, spin]:
            cells = np.diff(np.interp(even, edges, np.append(0, np.cumsum(n * run.steps))))
            mean += run.weights[spin] * np.abs(fft.rfft(cells, size) / np.sinc(f * even[1])) ** 2
            at_center += run.weights[spin] * abs(wave @ n) ** 2
    beyond = (np.abs(f - center) > 2.4 / length) & (f < 40)
    return {
        "power": at_center / (2 * length / np.pi) ** 2,
        "leak_db": 10 * np.log10(mean[beyond].max() / at_center),
        "outside": mean[beyond].sum() / mean[f < 40].sum(),
        "fidelity": run.fidelities(np.eye(3)) @ run.weights,
        "idle": 1 - run.rotations[:, 2, 2].min(),
    }


@pytest.fixture(scope="module")
def drive():
    return qif.refocus(qif.strongest(2, 8.3, phase=0.5), max_rabi=RABI, noise=NARROW)


def test_the_drive_is_what_its_report_says(drive):
    found, report = judge(drive, 2, box(0.2, 0.05, (8, 6))), drive.report()
    for name, within in {"power": 3e-3, "leak_db": 0.2, "outside": 3e-3, "idle": 1e-3}.items():
        assert getattr(report, name) == pytest.approx(found[name], abs=within)
    assert found["leak_db"] < -25 + 2 and found["fidelity"] > 0.99 and drive.peak_rabi <= RABI
    assert "outside the guard" in str(report)


@pytest.mark.slow
@pytest.mark.parametrize(
    "center, duration, rabi, power, leak",
    [
        (2, 32, RABI, 0.6, -25),
        (2, 100, RABI, 0.6, -25),
        (2, 400, RABI, 0.6, -25),
        (3.1, 40.3, 12, 0.6, -25),
        (1.7, 61.1, 25, 0.6, -25),
        (1, 16, RABI, 0.57, -23.5),
        (0.5, 100, RABI, 0.6, -24.5),
    ],
)
def test_refocused_drives_reach_their_figures(center, duration, rabi, power, leak):
    drive = qif.refocus(qif.strongest(center, duration, leak_db=-26), max_rabi=rabi, noise=NARROW)
    found = judge(drive, center, box(0.2, 0.05, (8, 4)))
    assert found["power"] >= power and found["leak_db"] <= leak
    assert found["outside"] <= (0.11 if center >= 1 else 0.12)
    assert found["idle"] <= 0.005 and found["fidelity"] >= 0.99
    assert np.abs(drive.fields(np.linspace(0, duration, 10**6))).max() <= 2 * np.pi * rabi


KERNELS = [
    lambda: qif.bandpass(2, 0.25, 6.1),
    lambda: qif.multiband([2, 3.3], 0.25, 6),
    lambda: qif.from_taps(np.hanning(61) * np.sin(0.9 * np.arange(61)), 15),
    lambda: qif.strongest([2, 3], 5),
]


@pytest.mark.filterwarnings("ignore:echoes do not keep")
@settings(max_examples=8, phases=[Phase.generate])
@given(st.sampled_from(KERNELS), st.floats(10, 60), st.integers(0, 99))
def test_any_kernel_keeps_its_gain_and_the_identity_and_the_limit(make, rabi, seed):
    kernel = make()
    drive = qif.refocus(kernel, max_rabi=rabi, noise=NARROW, seed=seed)
    run, centers = Run.of(drive, box(0, 0)), kernel.aims.centers
    assert_allclose(-run.transform(centers)[1, :, 0], kernel.transfer(centers), rtol=0.05)
    assert_allclose(run.rotations[0], np.eye(3), atol=1e-9)
    assert drive.peak_rabi <= rabi and not drive.fields(run.times + drive.duration / 2)[1:].any()


def test_gain_that_slow_echoes_cost_is_reported():
    kernel = qif.bandpass(2, 0.25, 6.1)
    with pytest.warns(qif.QIFWarning, match="the power is"):
        drive = qif.refocus(kernel, max_rabi=8, noise=NARROW)
    found = judge(drive, 2, box(0.2, 0.05, (8, 4)))
    assert drive.figures.power == pytest.approx(found["power"], rel=0.02)


def test_a_known_phase_is_read_in_x_by_sesolve_on_a_detuned_spin(drive):
    def x(amplitude):
        H = drive.hamiltonian(qif.Tone(2, amplitude, 0.5)) + 0.5 * qutip.sigmaz() / 2
        out = qutip.sesolve(H, qutip.basis(2, 0), [0, 8.3], options=drive.solver_options())
        return qutip.expect(qutip.sigmax(), out.final_state)

    assert (x(0.01) - x(0)) / 0.01 == pytest.approx(-abs(drive.kernel.transfer(2)), rel=0.02)
    assert x(0.01) == pytest.approx(
        float(qif.scan(drive, frequency=2, amplitude=0.01, phase=0.5, detuning=0.5).x), abs=1e-5
    )


def test_it_is_a_protocol_like_any_other(drive):
    assert pickle.loads(pickle.dumps(drive)) == drive
    qif.save(drive, "drive.json")
    assert qif.load("drive.json") == drive and qif.load("drive.json").kernel == drive.kernel
    gain = np.sqrt(qif.filter_function(drive, [2])[1])
    assert gain == pytest.approx(abs(drive.kernel.transfer(2)), rel=0.01)
    slower = qif.stretch(drive, 1.2)
    found = judge(slower, 2 / 1.2, box(0.2, 0.05, (8, 6)))
    assert slower.report().power == pytest.approx(found["power"], abs=3e-3)
    assert slower.report().leak_db == pytest.approx(found["leak_db"], abs=0.2)


def test_its_export_plays_the_same(drive):
    pytest.importorskip("qm")
    played = qif.opx.export(drive, qif.opx.starter_config()).as_protocol()
    run = {"frequency": 2, "amplitude": 0.1, "detuning": 0.5}
    assert float(qif.scan(played, **run).z) == pytest.approx(float(qif.scan(drive, **run).z), 1e-3)


def test_a_slow_bath_is_refocused_and_the_papers_drive_loses_to_it():
    noise, kernel = qif.nv.bath(t2_star=2, t2=100), qif.strongest(2, 12)
    both = {
        "plain": qif.synthesize(kernel),
        "echoes": qif.refocus(kernel, max_rabi=15, noise=noise),
    }
    plain, echoes = qif.scan(both, noise=noise, trajectories=100, seed=1).fidelity.values
    assert plain < 0.6 and echoes > 0.99


@pytest.mark.parametrize(
    "noise",
    [
        qif.Spread(2 * np.pi, 0.2),
        qif.Lines([-9.5, 9.5]),
        qif.QuasiStatic(8),
        qif.Lorentzian(8, 1e4),
    ],
    ids=["wide", "nitrogen", "static", "slow"],
)
def test_too_wide_a_sample_warns_with_the_figures(noise):
    with pytest.warns(qif.QIFWarning, match=r"power is 0\.\d+ for .* dB.*detector\(\)"):
        qif.refocus(qif.strongest(1, 12), max_rabi=RABI, noise=noise)


def test_a_steep_end_is_slowed_and_a_steep_kernel_is_refused():
    kernel = qif.strongest(2, 30, leak_db=-26)
    assert qif.synthesize(kernel).peak_rabi > 5.5
    assert qif.refocus(kernel, max_rabi=5.5, noise=NARROW).peak_rabi <= 5.5
    with pytest.raises(ValueError, match="cannot be followed"):
        qif.refocus(kernel, max_rabi=1)
    with pytest.raises(ValueError, match="at most 40,000"):
        qif.refocus(qif.strongest(2, 20_000), max_rabi=RABI)


def test_heavy_tails_show_in_the_idle_error_and_warn():
    tails = qif.Spread(0.6, shape="lorentzian")
    with pytest.warns(qif.QIFWarning, match="idle error 0.0[2-9]"):
        drive = qif.refocus(qif.strongest(2, 8), max_rabi=RABI, noise=tails)
    assert drive.figures.idle == pytest.approx(1 - float(qif.scan(drive, noise=tails).z), rel=0.1)
    assert drive.figures.worst_power <= drive.figures.power


def test_a_users_own_kernel_is_refocused_and_saved():
    class Mine(qif.Kernel):
        duration, peak, bandwidth = 4.0, 0.9, 2.5

        def value_and_slope(self, t):
            return 0.9 * np.sin(4 * np.pi * t), 3.6 * np.pi * np.cos(4 * np.pi * t)

    qif.save(drive := qif.refocus(Mine(), max_rabi=RABI), "mine.json")
    again, t = qif.load("mine.json"), np.linspace(0, 4, 999)
    assert (again.fields(t) == drive.fields(t)).all()
    assert_allclose(again.kernel(t), drive.kernel(t), atol=1e-8)


def test_a_weak_line_that_the_echoes_miss_is_named():
    with pytest.warns(qif.QIFWarning, match="idle error 0.2"):
        model = qif.nv.spin_one(500, polarization=0.9)
        qif.refocus(qif.strongest(2, 8), max_rabi=15.625, model=model)


def test_the_report_counts_the_slow_part_of_a_bath():
    noise = [qif.Spread(drive_error=0.02), *qif.nv.bath(t2_star=0.6, t2=100)]
    with pytest.warns(qif.QIFWarning, match="do not keep"):
        drive = qif.refocus(qif.strongest(1, 16), max_rabi=15.625, noise=noise)
    frozen = [noise[0], qif.Spread(np.sqrt(2) / 0.6, shape="gaussian")]
    z = qif.scan(drive, frequency=1, amplitude=[0, 0.01], phase=[0, np.pi / 2], noise=frozen).z
    power = -2 * float(z.sum("phase").diff("amplitude")[0]) / (0.01 * 2 * 16 / np.pi) ** 2
    assert drive.report().power == pytest.approx(power, abs=0.06) and power < 0.55


def test_a_low_fidelity_is_named_since_it_lowers_the_linear_reading():
    with pytest.warns(qif.QIFWarning):
        lines = qif.Lines([-np.pi, np.pi])
        drive = qif.refocus(qif.strongest(2, 32, leak_db=-26), max_rabi=15.625, noise=lines)
    assert qif.scan(drive, noise=lines).fidelity < 0.98 or drive.report().leak_db > -22.5


def test_a_bare_pair_to_reject_is_queried():
    with pytest.warns(qif.QIFWarning, match="two lines"):
        qif.strongest(1, 8, reject=(2.5, 3.5))
