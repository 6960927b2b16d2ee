import math
import pickle
import warnings
from functools import partial

import numpy as np
import pytest
import qutip
from common import DRIVE, KERNEL, PINK, bare, bloch, final, vector
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import qutip_qif as qif

PULSES = [{"pi_duration": 0}, {}, {"shape": "cosine"}, {"shape": "gaussian"}]


@pytest.mark.parametrize("family", [qif.cp, qif.cpmg, qif.xy4, qif.xy8, qif.udd])
@pytest.mark.parametrize("n", [1, 2, 3, 4, 7, 8])
def test_sequences_return_to_zero_and_keep_their_centres(family, n):
    k = np.arange(1, n + 1)
    centres = 4 * (np.sin(np.pi * k / (2 * n + 2)) ** 2 if family is qif.udd else (k - 0.5) / n)
    for pulses in PULSES:
        with warnings.catch_warnings(action="ignore", category=qif.QIFWarning):
            sequence = family(n, 4.0, **pulses)
        assert final(sequence)[2] == pytest.approx(1, abs=1e-6)
        assert qif.scan(sequence).z == pytest.approx(1, abs=1e-6)
        if sequence.ideal_pulses.size:
            assert_allclose(sequence.ideal_pulses[1:-1, 0], centres)
            continue
        for centre in centres:
            t = centre + (np.arange(500) - 249.5) * 1e-4
            size = np.linalg.norm(sequence.fields(t), axis=0)
            assert np.average(t, weights=size) == pytest.approx(centre, abs=1e-9)
            assert size.sum() * 1e-4 == pytest.approx(np.pi, rel=1e-4)


@pytest.mark.parametrize("pulses", PULSES)
@pytest.mark.parametrize("make", [qif.ramsey, qif.hahn])
def test_ramsey_and_hahn_return_to_zero(make, pulses):
    assert final(make(3.0, **pulses))[2] == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize("length", [0, 0.032])
def test_spin_lock_is_flipped_by_a_resonant_tone(length):
    lock = qif.spin_lock(2.13, 20.0, pi_duration=length)
    data = qif.scan(lock, frequency=2.13, amplitude=[0, 0.1])
    assert_allclose(data.z, [1, np.cos(0.1 * 20 / 2)], atol=8e-3)


def test_pulse_errors_add_up_in_cp_but_not_in_cpmg():
    assert qif.scan(qif.cp(32, 16), drive_scale=1.01).z == pytest.approx(
        np.cos(0.32 * np.pi), abs=1e-6
    )
    assert qif.scan(qif.cpmg(32, 16), drive_scale=1.05).z == pytest.approx(0.996, abs=1e-3)
    with pytest.warns(qif.QIFWarning, match="multiple of 8"):
        qif.xy8(12, 4.0)


@pytest.mark.parametrize("shape", ["square", "cosine"])
def test_short_pulses_in_a_long_sequence_are_never_skipped(shape):
    # With an odd count on one axis, missing any single pulse would flip the result.
    sequence = qif.cp(7, 2000.0, pi_duration=0.02, shape=shape)
    expected = np.cos(1.1 * 8 * np.pi)
    assert final(sequence, drive_scale=1.1)[2] == pytest.approx(expected, abs=1e-6)
    assert qif.scan(sequence, drive_scale=1.1).z == pytest.approx(expected, abs=1e-6)
    H, options = 1.1 * sequence.hamiltonian(), sequence.solver_options()
    state = qutip.sesolve(H, qutip.basis(2, 0), [0, 2000], options=options).final_state
    assert bloch(state)[2] == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    ("protocol", "tone"),
    [
        (qif.cpmg(256, 20.0), qif.Tone(6.4, 0.1)),
        (qif.cpmg(4, 2e-4, pi_duration=2e-8), qif.Tone(1e4, 1e4)),
    ],
)
def test_solver_options_hold_over_many_edges_and_in_seconds(protocol, tone):
    assert_allclose(bare(protocol, tone), vector(qif.scan(protocol, **vars(tone))), atol=1e-6)


def test_simulate_holds_over_thousands_of_cycles_of_a_tone():
    protocol, tone = qif.cpmg(16, 10000.0), qif.Tone(0.5, 0.3)
    assert_allclose(
        final(protocol, signal=tone), vector(qif.scan(protocol, **vars(tone))), atol=5e-7
    )


def samples(unit):
    times = np.array([0, 0.004, 0.01, 0.013, 0.02]) * unit
    return qif.from_samples(times, np.array([200, 0, 300j, 50, 0]) / unit, interpolation="hold")


@pytest.mark.parametrize(
    "make",
    [
        lambda u: qif.synthesize(qif.bandpass(1.35 / u, 0.25 / u, 4 * u)),
        lambda u: qif.synthesize(qif.from_taps([1, 3, -2, -2], 8 / u)),
        lambda u: qif.synthesize(qif.from_response([1 / u, 2 / u], [1, 1j], 4 * u)),
        lambda u: qif.udd(5, 4 * u, pi_duration=0.004 * u),
        lambda u: qif.hahn(0.02 * u, pi_duration=0.004 * u, shape="gaussian"),
        samples,
    ],
)
def test_seconds_and_hertz_give_the_same_numbers(make):
    def results(u):
        protocol, tone = make(u), qif.Tone(1.3 / u, 0.7 / u, 0.4)
        noise = [
            qif.OneOverF(0.3 / u, 1e-3 / u, 10 / u),
            qif.Lorentzian(0.2 / u, 0.4 * u),
            qif.Relaxation(40 * u, 30 * u, 0.1),
        ]
        run = {"noise": noise, "seed": 1, "trajectories": 2}
        return np.concatenate(
            [
                bare(protocol, tone),
                final(protocol, signal=tone, **run),
                vector(qif.scan(protocol, frequency=1.3 / u, amplitude=0.7 / u, **run)),
                qif.filter_function(protocol, [1.3 / u])[:, 0] / u**2,
                [qif.predict_response(protocol, tone), qif.predict_decay(protocol, noise)],
            ]
        )

    assert_allclose(results(1e-6), results(1.0), atol=1e-6)


def test_linear_mapping_realises_the_sine_of_the_kernel():
    gain = np.sqrt(qif.filter_function(qif.synthesize(KERNEL, mapping="linear"), [1.35, 4.05])[1])
    t = np.linspace(0, 4, 8001)
    waves = np.exp(2j * np.pi * np.outer([1.35, 4.05], t))
    assert_allclose(gain, np.abs(np.trapezoid(np.sin(KERNEL(t)) * waves, t)), atol=1e-7)
    assert 20 * np.log10(gain[1] / gain[0]) == pytest.approx(-34, abs=0.7)


def test_hamiltonian_is_plain_picklable_and_fits_a_larger_system():
    H = DRIVE.hamiltonian(lambda t: 0.5 * math.cos(2.7 * math.pi * (t - 2)), dims=[3, 2], target=1)
    H = pickle.loads(pickle.dumps(H)) + qutip.tensor(qutip.num(3), qutip.qeye(2))
    assert type(H) is qutip.QobjEvo
    out = qutip.sesolve(H, qutip.basis([3, 2], [1, 0]), [0, 4, 5], options=DRIVE.solver_options())
    assert_allclose([bloch(state.ptrace(1))[2] for state in out.states[1:]], 0.9287101, atol=1e-6)


@pytest.mark.parametrize("value", [KERNEL, DRIVE, qif.xy8(8, 4.0), samples(1), PINK])
def test_values_are_immutable_and_survive_pickling(value):
    copy = pickle.loads(pickle.dumps(value))
    assert copy == value
    assert hash(copy) == hash(value)
    with pytest.raises(AttributeError):
        copy.duration = 1
    assert not any(v.flags.writeable for v in vars(copy).values() if isinstance(v, np.ndarray))


@pytest.mark.parametrize(("interpolation", "error"), [("cubic", 1e-6), ("linear", 2e-4)])
def test_samples_of_the_reference_drive(interpolation, error):
    t = np.linspace(0, 4, 801)
    fields = DRIVE.fields(t)
    protocol = qif.from_samples(t, fields, interpolation=interpolation)
    fields[:] = 0  # the protocol has its own copy
    assert bare(protocol, qif.Tone(1.35, 0.5))[2] == pytest.approx(0.9287101, abs=error)
    assert qif.scan(protocol, frequency=1.35, amplitude=0.5).z == pytest.approx(
        0.9287101, abs=error
    )


@given(st.floats(0.5, 3), st.floats(0.05, 0.999), st.floats(-2, 2))
def test_an_undisturbed_qif_is_the_identity_at_any_drive_scale(center, peak, scale):
    drive = qif.synthesize(qif.bandpass(center, 0.25, 4.3, peak=peak))
    assert qif.scan(drive, drive_scale=scale).fidelity == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (partial(qif.cpmg, 100, 4.0), ValueError, "overlap.*at most 0.02"),
        (partial(qif.udd, 30, 4.0), ValueError, "overlap"),
        (partial(qif.ramsey, 4e-6), ValueError, "overlap.*units of duration"),
        (partial(qif.cpmg, 2.5, 4.0), TypeError, "n must be a whole number"),
        (partial(qif.cpmg, 10**9, 4.0, pi_duration=0), ValueError, "at most 100,000"),
        (partial(qif.idle, -1), ValueError, "duration"),
        (partial(qif.hahn, 4, shape="sinc"), ValueError, "shape must be one of"),
        (qif.hahn(4, pi_duration=0).hamiltonian, ValueError, "ideal pulses"),
        (partial(DRIVE.hamiltonian, dims=[1, 2]), ValueError, "target"),
        (partial(DRIVE.hamiltonian, np.zeros(5)), TypeError, "SampledSignal"),
        (partial(DRIVE.hamiltonian, lambda t: t * np.nan), ValueError, "finite"),
        (partial(DRIVE.hamiltonian, qif.SampledSignal([0, 3], [1, 1])), ValueError, "cover"),
        (partial(qif.from_samples, [1, 2], [0, 0]), ValueError, "start at 0"),
        (partial(qif.synthesize, DRIVE), TypeError, "must be a Kernel"),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call()
