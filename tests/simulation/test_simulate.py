import numpy as np
import pytest
import qutip
from common import DRIVE, PINK, TABLE, bare, bloch, final, vector
from numpy.testing import assert_allclose

import qutip_qif as qif

TONE = qif.Tone(1.35, 0.5)


@pytest.mark.parametrize(("f", "amplitude", "exact"), [row[:3] for row in TABLE])
def test_reference_table_four_ways(f, amplitude, exact):
    tone = qif.Tone(f, amplitude)
    scans = [
        qif.scan(DRIVE, frequency=f, amplitude=amplitude, engine=e).z for e in ("batch", "qutip")
    ]
    assert_allclose([final(DRIVE, signal=tone)[2], bare(DRIVE, tone)[2], *scans], exact, atol=1e-6)


def test_every_kind_of_signal():
    def wave(t):
        return 0.5 * np.cos(2.7 * np.pi * (t - 2))

    t, half = np.linspace(0, 4, 801), qif.Tone(1.35, 0.25)
    sampled = qif.SampledSignal(t, wave(t))
    mixed = half + (lambda t: wave(t) / 2)
    for signal in (
        half + half,
        [half, half],
        sum([half, half]),
        wave,
        sampled,
        (t, wave(t)),
        mixed,
    ):
        assert final(DRIVE, signal=signal)[2] == pytest.approx(0.9287101, abs=1e-6)


@pytest.mark.parametrize(
    "blip",
    [
        lambda t: 1.0 if 777.3 < t < 778.3 else 0.0,
        lambda t: np.exp(-np.pi * (t - 1234.5) ** 2),
        qif.SampledSignal([0, 900, 900.02, 2000], [0, 50, 0, 0], interpolation="hold"),
        qif.SampledSignal([0, 900, 900.02, 900.04, 2000], [0, 0, 50, 0, 0], "linear"),
    ],
)
def test_a_brief_signal_after_a_quiet_stretch_is_seen(blip):
    assert final(qif.ramsey(2000.0, pi_duration=0), signal=blip)[2] == pytest.approx(
        np.cos(1), abs=1e-6
    )


def test_times_operators_states_and_own_collapse_operators():
    times, state = np.linspace(0.5, 4, 8), qutip.rand_dm(2, seed=1)
    c_ops = [0.3 * qutip.sigmam(), [qutip.sigmax(), lambda t: 0.1 * t]]
    e_ops = [qutip.sigmap(), qutip.num(2)]
    protocol = qif.cpmg(2, 4.0)
    ours = qif.simulate(protocol, signal=TONE, state=state, times=times, e_ops=e_ops, c_ops=c_ops)
    H, options = protocol.hamiltonian(TONE), protocol.solver_options()
    theirs = qutip.mesolve(H, state, [0, *times], c_ops, e_ops=e_ops, options=options)
    assert_allclose(ours.expect, np.array(theirs.expect)[:, 1:], atol=1e-6)
    assert_allclose(ours.final_state.full(), theirs.final_state.full(), atol=1e-6)
    assert not np.any(ours.errors)


def test_the_solver_crosses_the_knots_of_rough_cubic_samples_accurately():
    fields = np.random.default_rng(1).normal(0, 20, (3, 1001))
    fields[:, :900] = 0  # a burst after a quiet stretch
    protocol = qif.from_samples(np.linspace(0, 4, 1001), fields)
    assert_allclose(final(protocol, detuning=1), vector(qif.scan(protocol, detuning=1)), atol=1e-6)


def test_ideal_pulses_act_just_after_their_time_and_the_last_just_before():
    out = qif.simulate(qif.cp(1, 2.0, pi_duration=0), times=[0, 0.5, 1, 1.5, 2])
    assert_allclose(out.expect[1:], [[0, -1, -1, 1, 0], [1, 0, 0, 0, 1]], atol=1e-9)


def test_averages_and_errors_are_those_of_the_traces_and_of_scan():
    run = {"noise": PINK, "trajectories": 6, "seed": 4}
    out = qif.simulate(DRIVE, **run)
    each = np.array([bare(DRIVE, qif.draw_noise(PINK, 4, seed=4, trajectory=k)) for k in range(6)])
    assert_allclose(bloch(out.final_state), each.mean(axis=0), atol=1e-6)
    assert_allclose(np.array(out.errors)[:, -1], each.std(axis=0, ddof=1) / 6**0.5, atol=1e-6)
    data = qif.scan(DRIVE, **run)
    assert_allclose(vector(data), each.mean(axis=0), atol=1e-6)
    assert data.z_error == pytest.approx(out.errors[2][-1], abs=1e-6)


def test_an_unseeded_run_records_its_seed_and_leaves_the_global_generator_alone():
    before = np.random.get_state()[1].copy()  # noqa: NPY002
    first = qif.scan(DRIVE, noise=PINK, trajectories=4)
    assert first.identical(qif.scan(DRIVE, noise=PINK, trajectories=4, seed=first.seed))
    assert first.z != qif.scan(DRIVE, noise=PINK, trajectories=4).z
    assert (np.random.get_state()[1] == before).all()  # noqa: NPY002


def test_progress_can_be_shown(capsys):
    qif.simulate(DRIVE, noise=PINK, trajectories=3, progress=True)
    assert "3/3" in capsys.readouterr().err
    qif.scan({1: DRIVE, 2: DRIVE}, progress=True)
    assert "2/2" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"times": [0, 5]}, ValueError, "between 0 and 4"),
        ({"state": 2 * qutip.basis(2, 0)}, ValueError, "normalised"),
        ({"state": qutip.basis(3, 0)}, ValueError, "dimensions"),
        ({"noise": [qutip.sigmam()]}, TypeError, "c_ops"),
        ({"detuning": np.nan}, ValueError, "detuning must be finite"),
        ({"detuning": 1e7}, ValueError, "too large"),
        ({"signal": qif.Tone(1.35e6, 1)}, ValueError, "too large"),
        ({"trajectories": 0}, ValueError, "at least 1"),
        ({"e_ops": [qutip.num(3)]}, ValueError, "dims"),
    ],
)
def test_bad_input(arguments, error, message):
    with pytest.raises(error, match=message):
        qif.simulate(DRIVE, **arguments)
