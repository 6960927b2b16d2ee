"""Robust drives, judged by plain rotations that share no code with the search."""

import numpy as np
import pytest
from common import PINK, interrupt_after
from numpy.testing import assert_allclose
from rotations import Run, box
from scipy.spatial.transform import Rotation

import qutip_qif as qif
from qutip_qif.cli import main
from qutip_qif.noise.sample import Spins
from qutip_qif.tuning.design_sample import DesignSample
from qutip_qif.tuning.robust import _problem
from qutip_qif.tuning.robust_loss import RobustLoss
from qutip_qif.tuning.spline import Window

SHORT = qif.bandpass(2, 0.5, 2.0)
EASY = {"detuning": 3, "drive_error": 0.1, "max_rabi": 15, "effort": 0.2}
TIMES = np.linspace(0, 4, 801)[1:-1]


def judge(drive, center, detuning, drive_error):
    """Worst fidelity, false signal, each spin's gain, and the mean's stop band in dB."""
    x, y = (each.ravel() for each in np.meshgrid(np.linspace(-1, 1, 24), np.linspace(-1, 1, 14)))
    count = int(1500 * drive.duration)
    step = drive.duration / count
    t = (np.arange(count) + 0.5) * step
    total, axes = np.tile(np.eye(3), (x.size, 1, 1)), []
    for hx, hy, _ in drive.fields(t).T:
        field = np.column_stack(
            [hx * (1 + drive_error * y), hy * (1 + drive_error * y), detuning * x]
        )
        half = Rotation.from_rotvec(field * step / 2).as_matrix()
        total = half @ total
        axes.append(total[:, 2, :2].copy())
        total = half @ total
    n_x, n_y = np.transpose(axes, (2, 0, 1))
    kernels = total[:, 0, 1] * n_x - total[:, 0, 0] * n_y
    gains = np.cos(2 * np.pi * center * (t - drive.duration / 2)) @ kernels * step
    f = np.arange(0, 6, 0.1 / drive.duration)
    f = f[np.abs(f - center) > 0.7 * 4 / drive.duration]
    stopped = np.abs(np.exp(2j * np.pi * np.outer(f, t)) @ kernels.mean(axis=1)).max() * step
    fidelity = (np.trace(total, axis1=1, axis2=2).min() + 1) / 4
    return fidelity, np.abs(total[:, 0, 2]).max(), gains, 20 * np.log10(stopped / gains.mean())


@pytest.fixture(scope="module")
def drive():
    return qif.robust(SHORT, **EASY)


@pytest.mark.parametrize("window", [Window(0, 96), Window(0, 40)])
@pytest.mark.parametrize("noise", [(), PINK], ids=["quiet", "noisy"])
def test_the_adjoint_equals_finite_differences(window, noise):
    sample = DesignSample.of("robust", noise, None, 2.0, 30)
    problem = _problem(SHORT, sample, 15, max_energy=500, bandwidth=30)
    spins = Spins(np.array([0, 3, -2.0]), np.array([1, 1.1, 0.95]), np.array([0, 0.5, 0.5]))
    loss, random = problem.loss(window, spins, None, 3), np.random.default_rng(0)
    free = random.normal(0, 0.4, 2 * window.size)
    for direction in random.normal(0, 1e-6, (3, free.size)):
        change = (loss(free + direction)[0] - loss(free - direction)[0]) / 2
        assert loss(free)[1] @ direction == pytest.approx(change, rel=1e-5)


def test_the_drive_is_what_its_report_says(drive):
    fidelity, false, gains, _ = judge(drive, 2, 3, 0.1)
    report = drive.report()
    assert fidelity == pytest.approx(report.worst_fidelity, abs=2e-4) and fidelity > 0.998
    assert false == pytest.approx(report.false_signal, abs=2e-3)
    assert_allclose(gains, SHORT.report().gain, rtol=0.1)
    assert drive.peak_rabi <= 15
    assert_allclose(drive.fields([0, 2]), 0, atol=1e-9)
    assert_allclose(drive.analysis.rotation, np.eye(3), atol=1e-7)


def test_the_seed_fixes_the_drive_and_a_file_keeps_it(drive):
    assert qif.robust(SHORT, **EASY) == drive
    qif.save(drive, "drive.json")
    assert qif.load("drive.json") == drive


def test_a_miss_says_what_to_relax():
    with pytest.warns(qif.QIFWarning, match="worst fidelity.*raise max_energy"):
        qif.robust(SHORT, **EASY | {"detuning": 12, "effort": 0.02}, max_energy=50)


def test_limits_on_energy_and_bandwidth_hold():
    report = qif.robust(SHORT, **EASY | {"effort": 1}, max_energy=2500, bandwidth=12).report()
    assert report.energy <= 2500 and report.bandwidth <= 12


def test_ctrl_c_ends_the_search(monkeypatch):
    calls = interrupt_after(20, RobustLoss, monkeypatch)
    with pytest.raises(KeyboardInterrupt):
        qif.robust(SHORT, **EASY | {"effort": 10})
    # Left alone, each of the guesses would go on for several hundred calls.
    assert 20 <= len(calls) < 100


def test_the_command_designs_it(drive, capsys):
    line = "design --centre 2MHz --cutoff 500kHz --duration 2us --robust --detuning 3"
    assert main(f"{line} --drive-error 10% --max-rabi 15 --effort 0.2".split()) == 0
    assert qif.load("qif-design.json") == drive
    assert "worst fidelity" in capsys.readouterr().out


FLAT = qif.from_taps(np.sin(np.pi * TIMES / 4) * np.cos(2 * np.pi * (TIMES - 2)), 200)


@pytest.mark.study
@pytest.mark.parametrize(
    "kernel, megahertz, fidelity, false, stop",
    [
        (qif.bandpass(1, 0.25, 4), 1, 0.999, 0.01, -40),
        (qif.bandpass(1, 0.25, 4), 2.5, 0.995, 0.02, -35),
        (FLAT, 1, 0.999, 0.02, -28),
        (qif.bandpass(1, 1 / 16, 16), 1, 0.998, 0.04, -35),
    ],
)
def test_robust_drives_reach_their_figures_and_beat_xy8_as_gates(
    kernel, megahertz, fidelity, false, stop
):
    scope = {"detuning": 2 * np.pi * megahertz, "drive_error": 0.2}
    found = judge(qif.robust(kernel, **scope, max_rabi=15.625), 1, **scope)
    assert found[0] > fidelity and found[1] < false and found[3] < stop
    assert_allclose(found[2], kernel.report().gain, rtol=0.1)
    # XY8 is a gate too here: its π pulses alone, without the two π/2.
    n, phases = round(2 * kernel.duration), np.pi / 2 * np.array([0, 1, 0, 1, 1, 0, 1, 0])
    xy8 = qif.pulse_train((np.arange(n) + 0.5) / 2, kernel.duration, phases=np.resize(phases, n))
    assert found[0] > Run.of(xy8, box(megahertz, 0.2), rate=100).fidelities(np.eye(3)).min()


@pytest.mark.study
def test_on_a_nitrogen_under_noise_behind_a_line_and_after_export():
    kernel = qif.bandpass(1, 0.25, 4)
    drive = qif.robust(kernel, detuning=2 * np.pi * 1.6, drive_error=0.2, max_rabi=15.625)
    played = qif.opx.export(drive, qif.opx.starter_config()).as_protocol()
    run = {
        "model": qif.nv.spin_one(500, polarization=0, levels=2),
        "noise": [PINK, qif.Relaxation(4000)],
        "seed": 1,
    }
    line = qif.distort(played, bandwidth=100)
    data = qif.scan(line, frequency=1, amplitude=[-0.1, 0.1], **run, trajectories=32)
    assert data.fidelity.min() > 0.98
    # The readout pulse belongs to the experiment, and goes through the same line.
    closed = qif.concatenate([played, qif.pulse(np.pi / 2, -np.pi / 2, duration=0.016)])
    read = qif.scan(
        qif.distort(closed, bandwidth=100),
        frequency=1,
        amplitude=[-0.1, 0.1],
        **run,
        trajectories=32,
    )
    assert float(read.z[0] - read.z[1]) / 0.2 == pytest.approx(0.76, rel=0.05)
    three_levels = qif.nv.spin_one(500, polarization=0)
    one = qif.simulate(line, signal=qif.Tone(1, 0.1), model=three_levels)
    compiled = qif.scan(line, frequency=1, amplitude=0.1, model=three_levels)
    assert one.expect[0][-1] == pytest.approx(float(compiled.x), abs=1e-5)


@pytest.mark.slow
def test_the_figures_of_the_manual_hold_as_whole_experiments():
    drive = qif.robust(
        qif.bandpass(1, 0.25, 4), detuning=2 * np.pi, drive_error=0.2, max_rabi=15.625
    )
    spins, f = box(1, 0.2), np.arange(0, 12, 0.025)
    closed = qif.concatenate([drive, qif.pulse(np.pi / 2, np.pi / 2, duration=0.016)])
    worst = {
        closed: 0.973,
        qif.xy8(8, 4): 0.975,
        qif.ur(8, 4): 0.990,
        qif.xy8(8, 4, composite="knill"): 0.992,
    }
    for protocol, stated in worst.items():
        fidelities = Run.of(protocol, spins).fidelities(protocol.analysis.rotation)
        assert fidelities.min() == pytest.approx(stated, abs=0.002)
    response = np.abs(Run.of(drive, spins).slopes(f, row=0) @ spins[2])
    decibels = 20 * np.log10(response / response[40])
    assert decibels[(np.abs(f - 1) > 0.7) & (f < 6.25)].max() < -43
    assert decibels[f > 6.25].max() == pytest.approx(-5, abs=2)


def test_a_spread_is_the_same_sample_as_the_older_arguments(drive):
    assert qif.robust(SHORT, noise=qif.Spread(3, 0.1), max_rabi=15, effort=0.2) == drive


@pytest.mark.slow
def test_it_designs_for_a_models_lines_and_for_a_bath():
    model, spread = qif.nv.spin_one(500, polarization=0), qif.Spread(0.5, 0.03, shape="gaussian")
    drive = qif.robust(SHORT, noise=spread, model=model, max_rabi=15, effort=0.5)
    spins = box(1 / (2 * np.pi), 0.06, (8, 6), lines=(-1.515, 1.515))
    worst = Run.of(drive, spins).fidelities(np.eye(3)).min()
    assert worst == pytest.approx(drive.report().worst_fidelity, abs=5e-4) and worst > 0.995
    qif.save(drive, "drive.json")
    assert qif.load("drive.json").report() == drive.report()
    # A line where the quiet design parks its sensitivity.
    quiet, f = qif.robust(SHORT, **EASY), np.arange(4, 15, 0.05)
    line = qif.NarrowLine(0.3, f[qif.filter_function(quiet, f).sum(axis=0).argmax()], 0.5)
    drives = {"quiet": quiet, "told": qif.robust(SHORT, **EASY, noise=line)}
    losses = 1 - qif.scan(drives, noise=line, seed=1).fidelity.values
    assert losses[1] < losses[0] / 3
