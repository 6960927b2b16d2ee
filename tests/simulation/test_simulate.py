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


@pytest.mark.parametrize("form", ["coefficient", "array", "product", "operator"])
@pytest.mark.parametrize("unit", [1, 1e-6])
def test_a_brief_collapse_operator_is_seen(form, unit):
    def root(t):
        return np.sqrt(2 / unit) * (41 * unit <= t < 42 * unit)

    grid, jump = unit * np.arange(101), qutip.destroy(2)
    array = qutip.coefficient(np.sqrt(2 / unit) * (np.arange(101) == 41), tlist=grid, order=0)
    operator = {
        "coefficient": lambda: [jump, root],
        "array": lambda: [jump, array],
        "product": lambda: [jump, array * qutip.coefficient(lambda t: 1.0)],
        "operator": lambda: qutip.QobjEvo(lambda t: float(root(t)) * jump),
    }[form]()
    z = final(qif.idle(100 * unit), state=qutip.basis(2, 1), c_ops=[operator])[2]
    assert z == pytest.approx(1 - 2 * np.exp(-2), abs=1e-6)


@pytest.mark.parametrize("edge", [1e-3, 1e-9])
def test_one_sharp_edge_does_not_set_the_step_everywhere(edge):
    step, ramsey = qif.SampledSignal([0, 1, 1 + edge, 4], [0, 0, 1, 1], "linear"), qif.ramsey(4)
    assert ramsey.solver_options(step)["max_step"] == pytest.approx(0.008)
    z = final(qif.ramsey(4, pi_duration=0), signal=step)[2]
    assert z == pytest.approx(np.cos(3 - edge / 2), abs=1e-6)
    assert_allclose(bare(ramsey, step), final(ramsey, signal=step), atol=1e-6)


def test_a_bare_solver_gets_past_an_edge_late_in_a_long_echo():
    echo = qif.hahn(4e5)
    times, options = [2e5 - 0.1, 2e5 + 0.1], echo.solver_options()
    out = qutip.sesolve(echo.hamiltonian(), qutip.basis(2, 0), times, options=options)
    assert bloch(out.final_state)[2] == pytest.approx(-1, abs=1e-6)


@pytest.mark.parametrize("unit", [1e-6, 1e6, 1e9])
def test_no_result_depends_on_the_unit_of_time(unit):
    def results(u):
        drive = qif.from_samples(
            u * np.arange(5), np.random.default_rng(1).normal(0, 1 / u, (3, 5))
        )
        signal = [lambda t: (t > 0.77 * u) / u, qif.Tone(1 / u, 0.3 / u)]
        noise = [qif.OneOverF(0.1 / u, 1e-3 / u, 3 / u), qif.Relaxation(50 * u)]
        return [
            *final(drive, signal=signal, noise=noise, trajectories=1, seed=1),
            *bare(drive, signal),
            *qif.predict_bloch(drive, signal),
            qif.predict_decay(drive, noise),
        ]

    assert_allclose(results(unit), results(1), atol=1e-6)


def test_a_jump_just_beside_a_round_time_keeps_its_place():
    z = final(qif.ramsey(4, pi_duration=0), signal=lambda t: 1.0 * (t > 1.0003))[2]
    assert z == pytest.approx(np.cos(2.9997), abs=1e-8)


def test_every_signal_ends_with_the_protocol():
    trace = qif.draw_noise(qif.QuasiStatic(1), 10, seed=1)
    for signal in (TONE, lambda t: 1.0, qif.SampledSignal([-3, 2, 10], [1, 3, 1]), trace):
        H = qif.idle(4).hamiltonian(signal)
        assert H(-0.5).norm() == H(5).norm() == 0 < H(3).norm()
    late = qif.idle(4).hamiltonian(qif.SampledSignal([-2, 6], [0, 8], "linear"))
    assert late(1)[0, 0] == pytest.approx(1.5)


@pytest.mark.parametrize("noise", [(), qif.Relaxation(50)])
def test_a_run_can_start_from_the_end_of_the_last(noise):
    first = qif.simulate(DRIVE, signal=TONE, noise=noise)
    second = qif.simulate(qif.idle(1), state=first.final_state)
    assert_allclose(np.array(second.expect)[:, -1], np.array(first.expect)[:, -1], atol=1e-6)


def test_a_tone_with_no_amplitude_is_pointed_out():
    with pytest.warns(qif.QIFWarning, match="amplitude is 0"):
        qif.scan(DRIVE, frequency=[1, 2])


def test_a_cubic_does_not_run_away_between_uneven_samples():
    times, fields = [0, 0.016, 0.017, 2, 2.001, 2.017], np.array([1, 1, 0, 0, 1, 1]) * np.pi / 0.033
    with pytest.warns(qif.QIFWarning, match="monotone"):
        assert qif.scan(qif.from_samples(times, fields)).z == pytest.approx(-1, abs=1e-6)
    with pytest.warns(qif.QIFWarning, match="monotone"):
        z = final(qif.ramsey(2.017, pi_duration=0), signal=(times, fields))[2]
    assert z == pytest.approx(-1, abs=1e-6)
