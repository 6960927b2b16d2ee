import dataclasses
import pickle
import tracemalloc
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
import qutip
from common import DRIVE, KERNEL, PINK, bare, final, rotations, vector
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import qutip_qif as qif

TONE = {"frequency": 1.3, "amplitude": 0.4, "phase": 0.7, "detuning": 0.3}


def own(t):
    return 3 * np.sin(2 * t), 2.0 * (t > 0.4321), np.cos(t)


def mixed(length=0.016):
    train = qif.pulse_train([0.25, 0.75], 1.0, phases=[0, np.pi / 2], pi_duration=2 * length)
    parts = [qif.pulse(np.pi / 2, duration=length), qif.idle(0.3), DRIVE, qif.repeat(train, 3)]
    return qif.concatenate([*parts, qif.from_function(own, 1.0)])


def by_hand(length):
    """The same protocol as (duration, field) and rotation vectors, with none of composition."""

    def turn(angle, phase, time):
        axis = angle * np.array([np.cos(phase), np.sin(phase), 0])
        return (time, lambda t: np.outer(axis / time, 1 + 0 * t)) if time else axis

    def wait(time):
        return time, lambda t: np.zeros((3, t.size))

    block = [wait(0.25 - length), turn(np.pi, 0, 2 * length), wait(0.5 - 2 * length)]
    block += [turn(np.pi, np.pi / 2, 2 * length), wait(0.25 - length)]
    last = [(0.4321, lambda t: np.array(own(t))), (0.5679, lambda t: np.array(own(t + 0.4321)))]
    return [turn(np.pi / 2, 0, length), wait(0.3), (4.0, DRIVE.fields), *block * 3, *last]


@pytest.mark.parametrize("length", [0.016, 0])
def test_joined_parts_equal_a_plain_product_of_rotations(length):
    joined = mixed(length)
    truth = rotations(by_hand(length), **TONE)[:, 2]
    qif.save(joined, "joined.json")
    for protocol in (joined, qif.load("joined.json"), pickle.loads(pickle.dumps(joined))):
        assert protocol == joined
        assert_allclose(vector(qif.scan(protocol, **TONE)), truth, atol=1e-6)
    signal = [qif.Tone(1.3, 0.4, 0.7), qif.Tone(0, 0.3)]
    assert_allclose(final(joined, signal=signal), truth, atol=1e-6)
    if length:
        assert_allclose(bare(joined, signal), truth, atol=1e-6)


def test_joined_parts_survive_the_export():
    pytest.importorskip("qm")
    played = qif.opx.export(mixed(), qif.opx.starter_config()).as_protocol()
    truth = rotations(by_hand(0.016), **TONE)[:, 2]
    assert_allclose(vector(qif.scan(played, **TONE)), truth, atol=3e-3)


def test_joined_parts_work_in_theory_noise_and_plots():
    joined, noise = mixed(0), [qif.OneOverF(0.1, 1e-3, 10), qif.Lorentzian(0.1, 1)]
    data = qif.scan(joined, noise=noise, trajectories=20_000, seed=1)
    assert abs(qif.predict_decay(joined, noise) - data.z) < 4 * data.z_error
    tone = qif.Tone(1.3, 1e-3)
    assert_allclose(qif.predict_bloch(joined, tone), final(joined, signal=tone), atol=1e-5)
    assert len(qif.plot.drive(joined).lines) == 3


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_filter_function_of_joined_parts_equals_filter_functions():
    ff = pytest.importorskip("filter_functions")
    sx, sy, sz = (qutip.jmat(0.5, axis).full() for axis in "xyz")

    def theirs(part):
        edges = part.breakpoints
        x, y, z = part.fields((edges[1:] + edges[:-1]) / 2)
        control = [[sx, x, "x"], [sy, y, "y"], [sz, z, "z"]]
        return ff.PulseSequence(control, [[sz, 1 + 0 * x, "b"]], np.diff(edges), ff.Basis.pauli(1))

    held = qif.from_samples([0, 0.3, 0.5], [[3, 1, 0], [0, 4, 0], [2, -1, 0]], interpolation="hold")
    first, block, f = (
        qif.pulse(1.1, 0.3),
        qif.concatenate([held, qif.xy4(4, 1.0)]),
        np.linspace(0, 9, 400),
    )
    ours = qif.filter_function(qif.concatenate([first, qif.repeat(block, 11), held]), f)
    whole = ff.concatenate([theirs(first), *[theirs(block)] * 11, theirs(held)])
    expected = 2 * np.abs(whole.get_control_matrix(2 * np.pi * f)[0, 1:]) ** 2
    assert_allclose(ours, expected, atol=1e-8 * expected.max())


@given(st.integers(1, 9), st.integers(0, 99), st.sampled_from([0, 0.5]))
def test_a_repeat_equals_its_parts_written_out(n, seed, amplitude):
    held = qif.from_samples([0, 0.3, 0.7], np.random.default_rng(seed).normal(0, 4, (3, 3)))
    block = qif.concatenate([qif.pulse(1, seed, duration=0), qif.repeat(held, 2)])
    repeated, flat = qif.repeat(block, n), qif.concatenate([block.parts[0], held, held] * n)
    run = TONE | {"amplitude": [amplitude, 1e-300], "noise": qif.Relaxation(9, 5, 0.1)}
    assert_allclose(vector(qif.scan(repeated, **run)), vector(qif.scan(flat, **run)), atol=1e-6)
    f = np.linspace(0, 5, 36)
    written_out = np.abs(repeated.analysis.frame().axis.fourier(f)) ** 2
    assert_allclose(qif.filter_function(repeated, f), written_out, atol=1e-7)


def test_a_long_repeat_scans_correctly_in_constant_memory():
    block, peaks = qif.xy8(8, 4.0), []
    edges = block.breakpoints
    pieces = [(b - a, lambda t, a=a: block.fields(a + t)) for a, b in zip(edges, edges[1:])]
    # A tone of 1 MHz has whole cycles in a block, and the middle of the whole is at a joint.
    for tone in ({}, {"frequency": 1.0, "amplitude": 2e-4}):
        truth = np.linalg.matrix_power(rotations(pieces, detuning=3.0, **tone), 2000)[:, 2]
        assert_allclose(
            vector(qif.scan(qif.repeat(block, 2000), detuning=3, **tone)), truth, atol=1e-6
        )
    for n in (1000, 1_000_000):
        tracemalloc.start()
        qif.scan(repeated := qif.repeat(block, n), detuning=0.1, noise=qif.Relaxation(1e7))
        assert qif.filter_function(repeated, [1.0]).sum() == pytest.approx(
            (2.532 * n) ** 2, rel=0.01
        )
        qif.save(repeated, "long.json")
        peaks.append((tracemalloc.get_traced_memory()[1], Path("long.json").stat().st_size))
        tracemalloc.stop()
    assert peaks[1][0] < 2e7
    assert peaks[1][1] == peaks[0][1] + 3


def test_an_ideal_pulse_works_on_its_own():
    flip = qif.pulse(np.pi / 2, np.pi / 2, duration=0)
    qif.save(flip, "flip.json")
    assert (qif.load("flip.json"), flip.duration) == (flip, 0)
    assert_allclose([vector(qif.scan(flip, noise=PINK)), final(flip)], [[1, 0, 0]] * 2, atol=1e-6)
    assert qif.predict_decay(qif.repeat(flip, 2), PINK) == pytest.approx(-1)


@dataclass(frozen=True)
class Sweep(qif.Protocol):
    """An adiabatic passage, and a pause."""

    rate: float
    duration: float = 12.0

    def field(self, t):
        return np.array([8 * np.sin(np.pi * t / 10) ** 2, 0 * t, self.rate * (t - 5)]) * (t < 10)

    @property
    def breakpoints(self):
        return [0, 10, self.duration]

    @property
    def bandwidth(self):
        return 0.1


def test_a_users_own_class_runs_everywhere():
    sweep, tone = Sweep(3.0), qif.Tone(1.3, 0.01, 0.7)
    truth = rotations([(10, sweep.field), (2, lambda t: np.zeros((3, t.size)))], 1.3, 0.01, 0.7)[
        :, 2
    ]
    qif.save(sweep, "sweep.json")
    for protocol in (sweep, qif.load("sweep.json"), pickle.loads(pickle.dumps(sweep))):
        data = qif.scan(protocol, frequency=1.3, amplitude=0.01, phase=0.7)
        assert_allclose([vector(data), final(protocol, signal=tone)], [truth] * 2, atol=1e-6)
    assert_allclose(qif.predict_bloch(sweep, tone), truth, atol=1e-4)
    assert qif.plot.drive(sweep).lines[0].get_ydata().max() == pytest.approx(
        8 / (2 * np.pi), rel=1e-2
    )
    pytest.importorskip("qm")
    assert qif.opx.export(sweep, qif.opx.starter_config()).error < 1e-3


def test_a_class_that_states_too_little_or_changes_is_still_right():
    class Blip(qif.Protocol):
        def __init__(self, angle):
            self.duration, self.bandwidth, self.angle = 100.0, 0, angle

        def field(self, t):
            return self.angle / 0.01 * (np.abs(t - 37.123) < 0.005), 0, 0

    blip = Blip(1.0)
    assert qif.scan(blip).z == pytest.approx(np.cos(1), abs=1e-6)
    blip.angle = 2.0
    assert final(blip)[2] == pytest.approx(np.cos(2), abs=1e-6)


def test_walsh_and_concatenated_times_equal_open_controls():
    controls = pytest.importorskip("qctrlopencontrols")
    for order in (1, 2, 3, 6, 13, 20, 255):
        theirs = controls.new_walsh_sequence(duration=50.0, paley_order=order)
        assert_allclose(qif.walsh(order, 50.0).centers[1:-1], theirs.offsets, atol=1e-12)
    for order in range(1, 7):
        theirs = controls.new_x_concatenated_sequence(duration=50.0, concatenation_order=order)
        assert_allclose(qif.cdd(order, 50.0).centers[1:-1], theirs.offsets, atol=1e-12)


def error_order(sequence, kind, size=0.005):
    """The power of a pulse error in the infidelity of the π pulses, played back to back."""
    phases = sequence.phases[1:-1]

    def infidelity(error):
        axes = np.column_stack([np.cos(phases), np.sin(phases), 0 * phases])
        wrong = axes * (1 + error * (kind == "both")) + [0, 0, error]
        change = rotations(list(np.pi * axes)).T @ rotations(list(np.pi * wrong))
        return np.sum((change - change.T) ** 2)

    return np.log2(infidelity(size) / infidelity(size / 2))


@pytest.mark.parametrize("kind", ["both", "detuning"])
def test_robust_sequences_cancel_pulse_errors_to_their_order(kind):
    for order in (4, 6, 8, 10):
        found = error_order(qif.ur(order, 4.0), kind)
        assert found > order - 0.2
    # Each Knill block leaves the third order of an error, so the sixth in the infidelity.
    assert error_order(qif.kdd(20, 4.0), kind, 0.04) > 5.9
    assert error_order(qif.cp(20, 4.0), "both", 1e-3) == pytest.approx(2, abs=0.01)


@pytest.mark.filterwarnings("ignore::qutip_qif.QIFWarning")
@pytest.mark.parametrize(
    "make", [qif.cp, qif.cpmg, qif.xy8, qif.xy16, qif.kdd, qif.udd, qif.walsh, qif.cdd]
)
@pytest.mark.parametrize("composite", [None, "knill"])
def test_every_train_returns_to_the_pole(make, composite):
    trains = {n: make(n, 30.0, composite=composite) for n in range(1, 8)}
    assert_allclose(qif.scan(trains).z, 1, atol=1e-6)


def test_a_knill_composite_is_a_robust_pi_about_the_same_axis():
    plain, knill = (qif.pulse_train([0.5], 1, phases=0.4, composite=c) for c in (None, "knill"))
    assert_allclose(knill.analysis.frame().rotation, plain.analysis.frame().rotation, atol=1e-9)
    assert qif.scan(knill, drive_scale=1.1).z < -0.998 < -0.96 < qif.scan(plain, drive_scale=1.1).z


def test_everything_prints_as_a_short_line_of_its_own():
    things = [KERNEL, qif.bandpass(1.35, 0.25, 4, phase=1), qif.multiband([1, 2], 0.25, 4), DRIVE]
    things += [qif.from_taps(taps, 10) for taps in ([1, 2, 1], [1, 3, 1])]
    things += [make(16, 8.0) for make in (qif.cp, qif.cpmg, qif.xy4, qif.xy8, qif.xy16, qif.ur)]
    things += [
        qif.udd(16, 8.0),
        qif.idle(4),
        qif.ramsey(4),
        qif.pulse(1),
        qif.protect(KERNEL, park=5),
    ]
    things += [mixed(), mixed(0), qif.repeat(mixed(), 2), qif.repeat(mixed(0), 2), Sweep(1.0)]
    things += [qif.from_samples([0, 1], [0, k]) for k in (1, 2)]
    things += [qif.Tabulated([1, 2], [1, k]) for k in (1, 2)]
    things += [PINK, qif.DriveNoise(PINK), qif.Lines(np.arange(50)), qif.Relaxation(4)]
    lines = [repr(thing) for thing in things]
    assert len(set(lines)) == len(lines)
    assert all(len(line) <= 130 and "\n" not in line for line in lines)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: qif.concatenate([]), "at least 1"),
        (lambda: qif.concatenate(DRIVE), "list of protocols"),
        (lambda: qif.concatenate([DRIVE, KERNEL]), "must be a Protocol"),
        (lambda: qif.concatenate([qif.idle(1e3), qif.pulse(1, duration=3e-8)]), "check the units"),
        (lambda: qif.repeat(DRIVE, 0), "at least 1"),
        (lambda: qif.repeat(DRIVE, 2.5), "whole number"),
        (lambda: qif.simulate(qif.repeat(qif.xy8(8, 4), 10**6)), "too large"),
        (lambda: qif.pulse_train([1, 1.01], 2), "overlap"),
        (lambda: qif.pulse_train([1, 3], 2), "overlap"),
        (lambda: qif.pulse_train([1, 2], 3, phases=[0, 1, 2]), "1 or 2 values"),
        (lambda: qif.xy8(8, 1.0, composite="knill"), "at most 0.0208"),
        (lambda: qif.xy8(8, 4.0, composite="bb1"), "knill"),
        (lambda: qif.ur(7, 4.0), "even"),
        (lambda: qif.from_function(lambda t: (np.where(t > 0.5, np.nan, 0), 0, 0), 1), "finite"),
        (lambda: qif.from_function(np.sin, 1), "three real rows"),
        (lambda: qif.from_function(lambda t: (1j * t, 0, 0), 1), "three real rows"),
        (lambda: qif.from_function(own, 1, breakpoints=[2]), "between 0 and 1"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.parametrize("start, end", [(1.5, 2.25), (0.75, 1.0), (1.0, 1.25), (0.3, 2.0)])
def test_jumps_at_round_times_are_found(start, end):
    box = qif.from_function(lambda t: (2.0 * ((t >= start) & (t < end)), 0, 0), 4.0)
    assert np.isclose(box.breakpoints[:, None], [start, end]).any(axis=0).all()
    assert float(qif.scan(box).z) == pytest.approx(np.cos(2 * (end - start)), abs=1e-7)


def test_kinks_do_not_shrink_the_time_scale():
    times, heights = [0, 0.7, 1.9, 3.1, 4], [0, 2, 1, 1.01, 0]
    ramps = qif.from_function(lambda t: (np.interp(t, times, heights), 0, 0), 4.0)
    assert ramps.time_scale > 1e-3
    assert float(qif.scan(ramps).z) == pytest.approx(np.cos(np.trapezoid(heights, times)), abs=1e-6)


def test_a_function_of_one_time_means_the_same_as_for_arrays():
    def gate(t):
        return np.any([(t > 1) & (t < 2)]) * np.cos(t)

    area = np.sin(2) - np.sin(1)
    assert float(qif.scan(qif.ramsey(4.0, pi_duration=0), signal=gate).z) == pytest.approx(
        np.cos(area), abs=1e-6
    )
    for fields in (lambda t: (gate(t), 0, 0), lambda t: (np.cos(t) if 1 < t < 2 else 0, 0, 0)):
        z = qif.scan(qif.from_function(fields, 4.0)).z
        assert float(z) == pytest.approx(np.cos(area), abs=1e-6)


def test_a_list_of_two_sampled_signals_is_their_sum():
    t, drive = [0.0, 2.0, 4.0], qif.ramsey(4.0, pi_duration=0)
    z = qif.scan(drive, signal=[(t, [0.1] * 3), (t, [0.2] * 3)]).z
    assert float(z) == pytest.approx(np.cos(1.2), abs=1e-6)


@dataclasses.dataclass(slots=True)
class Steady(qif.Protocol):
    bandwidth: float
    duration: float
    rate: float

    def field(self, t):
        return self.rate, 0, 0


def test_a_part_of_the_users_own_class_is_kept_as_it_was():
    part = Steady(0, np.float32(1.0), 1.0)
    joined = qif.concatenate([part, qif.repeat(part, 2)])
    part.rate = 2.0
    for each in (joined, pickle.loads(pickle.dumps(joined))):
        assert float(qif.scan(each).z) == pytest.approx(np.cos(3), abs=1e-6)
    with pytest.raises(TypeError, match="derived from the field"):
        part.peak_rabi = 3


def test_an_angle_near_pi_is_made_composite():
    assert qif.pulse_train([1], 2.0, angles=3.14159, composite="knill").centers.size == 5
    with pytest.raises(ValueError, match="there are none"):
        qif.pulse_train([1], 2.0, angles=1, composite="knill")
