"""Detectors, judged by plain rotations that share no code with the search."""

import numpy as np
import pytest
from common import PINK, interrupt_after
from numpy.polynomial.hermite_e import hermegauss
from numpy.testing import assert_allclose
from rotations import Run, box

import qutip_qif as qif
from qutip_qif.cli import main
from qutip_qif.noise.sample import Spins
from qutip_qif.tuning import detector as module
from qutip_qif.tuning.design_sample import DesignSample
from qutip_qif.tuning.detector_loss import DetectorLoss
from qutip_qif.tuning.detector_problem import DetectorProblem
from qutip_qif.tuning.envelope import most_power
from qutip_qif.tuning.experiment import figures_of
from qutip_qif.tuning.spline import Window

RABI, NITROGEN = 15.625, (-1.515, 1.515)
WIDE, SINGLE = qif.Spread(2 * np.pi, 0.2), qif.Spread(0.4 * np.pi, 0.05)
EASY = {"max_rabi": 15, "noise": SINGLE, "effort": 0.2}


def judge(drive, center, spins, known=False, rejected=None, rate=500, length=None):
    """Power and leak (dB), each for the mean and the worst spin; idle; and the rejected level."""
    run, length = Run.of(drive, spins, rate), length or drive.duration
    f = np.arange(0, 40, (0.1 if length < 10 else 0.25) / length)
    f = f[np.abs(f - center) >= 2.4 / length]
    f = np.concatenate([[center, rejected or center], center + np.array([-2.4, 2.4]) / length, f])
    power = np.abs(run.slopes(f)) ** 2 if known else np.sum(np.abs(run.transform(f)) ** 2, axis=0)
    power /= (2 * length / np.pi) ** 2
    mean, idle = power @ spins[2], np.abs(run.rotations[:, 2, 2] - (not known)).max()
    if known:  # a sample shows the mean of the slopes
        mean = np.abs(run.slopes(f) @ spins[2]) ** 2 / (2 * length / np.pi) ** 2
    ratios = mean[2:].max() / mean[0], (power[2:].max(axis=0) / power[0]).max(), mean[1] / mean[0]
    leak, worst_leak, hole = 10 * np.log10(ratios)
    return mean[0], power[0].min(), leak, worst_leak, idle, hole


def stated(figures):
    return figures.power, figures.worst_power, figures.leak_db, figures.worst_leak_db, figures.idle


def assert_agree(found, figures):
    assert np.all(np.abs(np.subtract(found[:5], stated(figures))) < [3e-3, 0.01, 0.15, 0.4, 4e-3])


@pytest.fixture(scope="module")
def drive():
    return qif.detector(2, 2.0, **EASY)


@pytest.mark.parametrize("window", [Window(0, 96), Window(0, 40), Window(40, 96)], ids=str)
@pytest.mark.parametrize("phase", [None, 0.7])
@pytest.mark.parametrize("rough", [False, True], ids=["quiet", "noise and a line"])
def test_the_adjoint_equals_finite_differences(window, phase, rough):
    sample = DesignSample.of("detector", [PINK, qif.White(0.01)] * rough, None, 2.0, 30)
    aims = np.array([2.0, 5.0]), phase, 1.2, 0.2, np.array([[0.3, 0.3], [8, 9]])
    problem = DetectorProblem(2.0, 96, 94.0, 2.0, sample, *aims, precision=np.float64)
    if rough:
        table = np.array([[-60, 0, 60], [0.3, 1, 0.8], [0.2, 0, -0.4]]) + [[2000], [0], [0]]
        problem = module._behind(problem, table, 2000)
    spins = Spins(np.array([0, 3, -2.0]), np.array([1, 1.1, 0.95]), np.array([0.2, 0.3, 0.5]))
    loss, random = problem.loss(window, spins, None, 2), np.random.default_rng(0)
    free = random.normal(0, 0.4, 2 * window.size)
    for direction in random.normal(0, 1e-6, (3, free.size)):
        change = (loss(free + direction)[0] - loss(free - direction)[0]) / 2
        assert loss(free)[1] @ direction == pytest.approx(change, rel=1e-5)


def test_the_drive_is_what_its_report_says(drive):
    report = drive.report()
    assert_agree(judge(drive, 2, box(0.2, 0.05, (8, 6))), report)
    assert_agree(judge(drive, 2, box(0.3, 0.075, (10, 8))), report.wider)
    assert drive.peak_rabi <= 15 and report.leak_db < -20
    assert_allclose(drive.fields([0, 2]), 0, atol=1e-9)
    phases = np.arange(8) * np.pi / 4
    box_rule, gaussian_rule = np.polynomial.legendre.leggauss(6), hermegauss(8)
    for (nodes, shares), width, figures in (
        (box_rule, 1, report),
        (gaussian_rule, 3**-0.5, report.gaussian),
    ):
        spins = {"detuning": 0.4 * np.pi * width * nodes, "drive_scale": 1 + 0.05 * width * nodes}
        data = qif.scan(drive, frequency=2, amplitude=[0, 0.05], phase=phases, **spins)
        arrows = data[["x", "y", "z"]].to_array()
        # Each spin is judged from where it ends with no tone, since the idle error adds a term.
        moved = (arrows.diff("amplitude") ** 2).sum(["variable", "amplitude"]).mean("phase") / 2
        lost = shares @ moved.values @ shares / shares.sum() ** 2
        assert lost == pytest.approx(0.05**2 * figures.power * (4 / np.pi) ** 2 / 4, rel=2e-3)
    strong = qif.scan(drive, frequency=2, amplitude=report.linear_limit, phase=phases).z.mean()
    weak_law = report.linear_limit**2 * report.power * (4 / np.pi) ** 2 / 4
    assert 0.87 < (1 - strong) / weak_law < 0.96
    assert "1.5 times as wide" in str(report) and "nan" not in str(report)


@pytest.mark.parametrize(
    "protocol, power, leak",
    [
        (qif.xy8(8, 4), 0.85, -9),
        (qif.xy8(8, 4, composite="knill"), 0.72, -11),
        (qif.spin_lock(1, 4), 0.36, -3),
    ],
    ids=["XY8", "Knill", "lock"],
)
def test_the_figures_of_pulses_agree_with_plain_rotations(protocol, power, leak):
    figures = figures_of(protocol, np.ones(1), DesignSample.box(2 * np.pi, 0.2), max_rabi=RABI)
    found = judge(protocol, 1, box(1, 0.2, (20, 8)), rate=300)
    assert_allclose([figures.power, figures.leak_db / 10], [found[0], found[2] / 10], atol=0.015)
    assert figures.power == pytest.approx(power, abs=0.03) and round(figures.leak_db) == leak


def test_the_seed_fixes_the_drive_and_a_file_keeps_it_with_its_report(drive):
    assert qif.detector(2, 2.0, **EASY) == drive != qif.detector(2, 2.0, **EASY, seed=1)
    qif.save(drive, "drive.json")
    assert (again := qif.load("drive.json")) == drive
    assert str(again.report()) == str(drive.report())


def test_a_known_phase_is_read_with_its_sign():
    drive = qif.detector(2, 2.0, **EASY, phase=1.0)
    z = qif.scan(drive, frequency=2, amplitude=[0, 0.05], phase=1.0, noise=SINGLE).z.values
    assert abs(z[0]) < 0.01
    assert (z[1] - z[0]) / 0.05 == pytest.approx(0.4**0.5 * 4 / np.pi, rel=0.03)


def test_the_figures_hold_behind_the_line_that_was_given():
    told = qif.detector(2, 2.0, **EASY, bandwidth=8)
    assert told.delivered == qif.distort(told, bandwidth=8)
    spins = box(0.2, 0.05, (6, 4))
    found = judge(qif.distort(told, bandwidth=8), 2, spins, rate=300, length=2.0)
    assert_agree(found, told.report())
    assert found[0] > 0.6 and found[4] < 0.01


def test_it_keeps_away_from_the_baths_lines(drive):
    f, response = drive.figures.frequencies, drive.figures.response
    line = qif.NarrowLine(8, f[f > 4][response[f > 4].argmax()], 0.3)
    told = qif.detector(2, 2.0, **EASY | {"noise": [SINGLE, line]})
    # The search lowers the first order. So strong a line also acts at the second, which it leaves.
    faint = qif.NarrowLine(0.1, line.frequency, line.width)
    heard, heard_before = (
        qif.predict_decay(each, None) - qif.predict_decay(each, faint) for each in (told, drive)
    )
    assert 0 < heard < heard_before / 4


def test_a_miss_says_what_to_relax():
    with pytest.warns(qif.QIFWarning, match="reached only a power.*lower power.*narrow the sample"):
        qif.detector(2, 2.0, **EASY | {"noise": qif.Spread(15, 0.4), "power": 1.2, "effort": 0.01})


@pytest.mark.parametrize(
    "change, message",
    [
        ({"power": 1.3}, "at most 1.23"),
        ({"reject": [2.5]}, "within the guard"),
        ({"reject": [(5, 4)]}, "low <= high"),
        ({"max_rabi": 15e6}, "check the units"),
        ({"guard": 0.01}, "guard must lie"),
        ({"noise": qif.Spread(100)}, "half of the Rabi limit"),
        ({"bandwidth": 50, "response": ([0, 1], [1, 1])}, "either"),
    ],
)
def test_what_cannot_be_done_is_refused_at_once(change, message):
    with pytest.raises(ValueError, match=message):
        qif.detector(2, 2.0, **EASY | change)


@pytest.mark.slow
def test_less_power_never_leaks_more():
    found = [qif.detector(2, 2.0, **EASY, power=p).figures for p in (0.7, 0.62, 0.5, 0.3)]
    assert np.all(np.diff([each.leak_db for each in found]) <= 0)
    assert np.all(np.greater([each.power for each in found], [0.65, 0.58, 0.47, 0.28]))


@pytest.mark.slow
def test_on_a_narrow_sample_a_low_power_finds_the_closed_forms_deep_stop_band():
    aims = {"max_rabi": RABI, "noise": qif.Spread(0.01)}
    closed = qif.refocus(qif.strongest(2, 4, leak_db=-36), **aims).figures
    found = qif.detector(2, 4, **aims, power=0.3, effort=0.2).figures
    assert closed.power > 0.3 and found.leak_db < closed.leak_db + 0.5


def test_a_search_with_no_effort_still_has_the_closed_form():
    closed = qif.refocus(qif.strongest(2, 8, leak_db=-21.5), max_rabi=15, noise=SINGLE).figures
    found = qif.detector(2, 8.0, **EASY | {"effort": 1e-3}).figures
    assert found.power > 0.97 * closed.power and found.leak_db < closed.leak_db + 1
    assert found.idle < 0.01


def test_ctrl_c_ends_the_search(monkeypatch):
    calls = interrupt_after(20, DetectorLoss, monkeypatch)
    with pytest.raises(KeyboardInterrupt):
        qif.detector(2, 2.0, **EASY | {"effort": 10})
    # Left alone, each of the guesses would go on for several hundred calls.
    assert 20 <= len(calls) < 100


def test_the_command_designs_it(drive, capsys):
    line = "design --detector --centre 2MHz --duration 2us --max-rabi 15 --effort 0.2"
    assert main(f"{line} --detuning {0.4 * np.pi!r} --drive-error 5%".split()) == 0
    assert qif.load("qif-design.json") == drive and "worst spin" in capsys.readouterr().out
    assert main(f"{line} --cutoff 1".split()) == main(["design", "--power", "1"]) == 2


def test_the_bound_is_the_sum_rule_for_a_loose_limit_and_falls_with_it():
    assert most_power(-10, 2.4) == pytest.approx(np.pi**2 / 8)
    assert np.pi**2 / 8 > most_power(-25, 2.4) > most_power(-40, 2.4) > 0.3


@pytest.mark.study
@pytest.mark.parametrize(
    "center, duration, sample, aims, least, most",
    [
        (1, 4, (1, 0.2), {}, (0.65, 0.55), (-19.5, -16.5, 0.01)),
        (1, 4, (0.2, 0.05), {"power": 0.5}, (0.47, 0), (0, -22, 0.01)),
        (1, 4, (0.2, 0.05), {"phase": 0, "power": 0.3}, (0.28, 0), (0, -24, 0.02)),
        (2, 32, (0.2, 0.05), {"power": 0.5}, (0.45, 0), (-27, -20, 0.01)),
        (2, 100, (0.2, 0.05), {}, (0.66, 0), (-22.5, -20, 0.005)),
    ],
    ids=["wide", "single", "known phase", "32 µs", "100 µs"],
)
def test_detectors_reach_their_figures(center, duration, sample, aims, least, most):
    noise = qif.Spread(2 * np.pi * sample[0], sample[1])
    drive = qif.detector(center, duration, max_rabi=RABI, noise=noise, **aims)
    spins = box(*sample, (24, 12) if duration < 10 else (11, 7))
    found = judge(drive, center, spins, "phase" in aims, rate=500 if duration < 10 else 400)
    assert np.all(np.greater(found[:2], least)) and np.all(np.less(found[2:5], most))
    assert_agree(found, drive.figures)


@pytest.mark.study
@pytest.mark.parametrize("case", ["wide", "nitrogen"])
def test_exported_samples_behind_a_line_on_the_spin_one_model_under_noise(case):
    model = qif.nv.spin_one(500, polarization=int(case == "wide"))
    spread, aims = (WIDE, {}) if case == "wide" else (SINGLE, {"power": 0.6, "reject": [0.25]})
    noise = [PINK, qif.Relaxation(4000)]
    drive = qif.detector(
        1, 4, max_rabi=RABI, noise=[spread, *noise], model=model, bandwidth=100, **aims
    )
    if case == "nitrogen":
        found = judge(drive.delivered, 1, box(0.2, 0.05, (8, 6), NITROGEN), rejected=0.25)
        assert found[0] > 0.55 and found[2] < -17 and found[4] < 0.02 and found[5] < -33
    played = qif.distort(
        qif.opx.export(drive, qif.opx.starter_config()).as_protocol(), bandwidth=100
    )
    spin = {
        "model": model,
        "detuning": 0.6 * spread.detuning,
        "drive_scale": 1 - spread.drive_error,
    }
    run = spin | {"noise": noise, "trajectories": 1, "seed": 1}
    idle = float(qif.scan(played, **run).z)
    tones = {"frequency": [1, 3], "amplitude": 0.2, "phase": np.arange(3) * 2 * np.pi / 3}
    at_center, at_three = qif.scan(played, **tones, **run).z.mean("phase").values
    assert idle > 0.8 and abs(idle - at_three) < 1e-3
    weak_law = 0.01 * drive.figures.power * (8 / np.pi) ** 2
    assert (idle - at_center) / idle == pytest.approx(weak_law, rel=0.12)
    tone = {"model": model, "detuning": 0.5, "drive_scale": 1.03}
    in_qutip = qif.simulate(played, signal=qif.Tone(1, 0.2), **tone).expect[2][-1]
    assert in_qutip == pytest.approx(
        float(qif.scan(played, frequency=1, amplitude=0.2, **tone).z), abs=1e-5
    )


@pytest.mark.slow
def test_one_search_serves_a_fifth_of_an_octave():
    # The lowest member is 1.22 times as long, and feels a detuning so much more.
    top = qif.detector(1.1, 4 / 1.1, max_rabi=RABI, noise=qif.Spread(2 * np.pi * 1.1 / 0.9, 0.2))
    for center in 1.1, 1.0, 0.9:
        member = qif.stretch(top, 1.1 / center)
        found = judge(member, center, box(1, 0.2, (16, 10)), rate=300)
        assert found[0] == pytest.approx(top.figures.power, rel=0.1) and found[4] < 0.01
        assert found[2] < top.figures.leak_db + 2 and found[3] < top.figures.worst_leak_db + 2
        assert member.peak_rabi <= RABI


def test_a_lines_delay_turns_the_phase_of_a_stretched_detector_and_the_report_shows_it():
    f = np.linspace(0, 400, 4001)
    line = f, np.exp(-2j * np.pi * f * 0.3)
    drive = qif.detector(4, 2.0, **EASY, phase=0, response=line)
    with pytest.warns(qif.QIFWarning, match="does not stretch"):
        slower = qif.stretch(drive, 1.1)
    z = qif.scan(
        qif.distort(slower, response=line), frequency=4 / 1.1, amplitude=[-0.02, 0.02], noise=SINGLE
    ).z
    slope = float(z[1] - z[0]) / 0.04 / (2 * 2.2 / np.pi)
    assert slower.report().power == pytest.approx(slope**2, abs=0.003)
    # The delay now turns the tone by 0.69 rad less, whatever drive the search has found.
    assert slope**2 < 0.85 * drive.report().power
