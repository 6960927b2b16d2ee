"""A user's own operators and models, against QuTiP by hand, closed forms and filter_functions."""

import dataclasses
import pickle
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
import qutip
from common import DRIVE, PINK, vector
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from qutip.solver.heom import BosonicBath, HEOMSolver

import qutip_qif as qif

X, Y, Z = (qutip.jmat(0.5, axis) for axis in "xyz")
ONE, PLUS = qutip.qeye(2), (qutip.basis(2, 0) + qutip.basis(2, 1)).unit()
TRAIN, SLOW = qif.cpmg(8, 4.0), qif.Lorentzian(0.5, 2)


def first(operator):
    return qutip.tensor(operator, ONE)


def pair(static, spectator=None):
    return qif.Model(
        static, (first(X), first(Y), first(Z)), first(Z), first(qutip.destroy(2)), spectator
    )


@pytest.mark.parametrize(
    "noise, drive, train",
    [
        ([SLOW, qif.Coupled(SLOW, X)], 0.379491, 0.979614),
        (qif.Coupled(SLOW, X + Z), 0.517567, 0.979559),
    ],
)
def test_coupled_noise_meets_two_independent_methods(noise, drive, train):
    data = qif.scan([DRIVE, TRAIN], noise=noise, trajectories=4000, seed=1)
    assert np.all(np.abs(data.z - [drive, train]) < 3 * data.z_error)
    exact = [qif.simulate(p, noise=noise, method="heom").expect[2][-1] for p in (DRIVE, TRAIN)]
    assert_allclose(exact, [drive, train], atol=2e-6)


@pytest.mark.parametrize("model", [None, qif.transmon(-20)], ids=["qubit", "transmon"])
@pytest.mark.parametrize(
    "source",
    [PINK, qif.White(0.1), qif.Lines([-1, 2], [1, 3]), qif.Telegraph(1, 2), qif.RandomTone(1, 0.2)],
    ids=repr,
)
def test_both_engines_meet_the_same_coupled_noise(source, model):
    noise = [
        qif.Coupled(source, 0.3 * X - Y + 0.5 * Z),
        qif.QuasiStatic(0.3),
        qif.Relaxation(9, 5, 0),
    ]
    run = {"noise": noise, "model": model, "trajectories": 2, "seed": 4, "detuning": 0.4}
    short = qif.xy4(4, 1.0, pi_duration=0.1)
    batch, solver = (qif.scan(short, **run, engine=name) for name in ("batch", "qutip"))
    assert_allclose(vector(batch), vector(solver), atol=3e-6)


@settings(max_examples=10, deadline=None)
@given(st.lists(st.floats(-1, 1), min_size=3, max_size=3), st.floats(-2, 2))
def test_one_line_on_an_operator_is_a_static_term(axis, field):
    operator = axis[0] * X + axis[1] * Y + axis[2] * Z
    H, options = TRAIN.hamiltonian() + field * operator, TRAIN.solver_options()
    end = qutip.sesolve(H, qutip.basis(2, 0), [0, 4], options=options).final_state
    data = qif.scan(TRAIN, noise=qif.Coupled(qif.Lines([field]), operator))
    assert_allclose(vector(data), qutip.expect([2 * X, 2 * Y, 2 * Z], end), atol=2e-6)


def test_a_tail_is_resolved_at_the_models_own_gap():
    model = pair(2 * np.pi * 20 * sum(qutip.tensor(s, s) for s in (X, Y, Z)), ONE / 2)
    singlet, noise = qutip.singlet_state().proj(), qif.Lorentzian(3, 0.1)
    options = {"progress_bar": "", "nsteps": 10**7, "atol": 1e-10, "rtol": 1e-10}
    solver = HEOMSolver(
        model.static, BosonicBath(model.signal, [9.0], [10.0], [], []), 5, options=options
    )
    true = solver.run(singlet, [0, 2], e_ops=[singlet]).expect[0][-1].real
    process = qif.channel(
        qif.idle(2),
        model=dataclasses.replace(model, spectator=None),
        noise=noise,
        method="trajectories",
        seed=1,
    )
    assert 1 - qutip.expect(singlet, process.superoperator(singlet)) == pytest.approx(
        1 - true, rel=0.15
    )


@pytest.mark.parametrize("engine", ["batch", "qutip"])
def test_t2_is_the_qubits_own_and_white_noise_is_the_signals(engine):
    model = qif.Model(0 * Z, (X, Y, Z), X, qutip.destroy(2))
    noise = [qif.Relaxation(np.inf, t2=4), qif.White(0.5)]
    run = {"model": model, "noise": noise, "engine": engine}
    assert qif.scan(qif.idle(4), state=PLUS, **run).x == pytest.approx(np.exp(-1), abs=1e-6)
    assert qif.scan(qif.idle(4), **run).z == pytest.approx(np.exp(-0.5), abs=1e-6)


def test_a_transmon_has_the_t2_that_it_was_given_or_warns():
    run = {"model": qif.transmon(-200), "state": PLUS}
    x = qif.scan(qif.idle(1), noise=qif.Relaxation(20, 30), **run).x
    assert x == pytest.approx(np.exp(-1 / 30), abs=1e-6)
    with pytest.warns(qif.QIFWarning, match="T2 is 23"):
        x = qif.scan(qif.idle(0.1), noise=qif.Relaxation(20, 30, 0.2), **run).x
    assert -0.1 / np.log(x) == pytest.approx(23.1, rel=0.01)


def test_an_ideal_pulse_is_the_limit_of_a_short_one():
    both = tuple(first(s) + 0.7 * qutip.tensor(ONE, s) for s in (X, Y, Z))
    model = qif.Model(
        qutip.tensor(Z, Z), both, first(Z), first(qutip.destroy(2)), qutip.basis(2, 0)
    )
    trains = [qif.xy4(4, 2.0, pi_duration=length) for length in (0, 1e-6)]
    for engine in "batch", "qutip":
        assert np.abs(np.diff(vector(qif.scan(trains, model=model, engine=engine)))).max() < 1e-5


def test_a_state_of_the_whole_system_needs_no_spectator():
    model, bell = pair(qutip.tensor(Z, X)), qutip.bell_state("00")
    expected = qif.simulate(qif.ramsey(1.0), model=model, state=bell).expect
    assert_allclose(
        vector(qif.scan(qif.ramsey(1.0), model=model, state=bell)),
        np.array(expected)[:, -1],
        atol=1e-6,
    )


@pytest.mark.parametrize("moving", [False, True])
def test_scan_takes_collapse_operators(moving):
    jump = 0.3 * (X + 0.5j * Y + Z)
    jump = qutip.QobjEvo([jump, lambda t: np.sin(t)]) if moving else jump
    out = qutip.mesolve(
        TRAIN.hamiltonian(), qutip.basis(2, 0), [0, 4], [jump], options=TRAIN.solver_options()
    )
    data = qif.scan(TRAIN, c_ops=[jump])
    assert data.engine == ("qutip" if moving else "batch")
    assert_allclose(vector(data), qutip.expect([2 * X, 2 * Y, 2 * Z], out.final_state), atol=2e-6)


@pytest.mark.parametrize(
    "function", [lambda t, a: a * np.cos(8 * t), lambda t, a=0.5: a * np.cos(8 * t)]
)
def test_a_coefficient_follows_the_solvers_arguments(function):
    H = DRIVE.hamiltonian(qutip.coefficient(function, args={"a": 0.5}))
    assert_allclose((H(1.0, a=3) - DRIVE.hamiltonian()(1.0)).full(), 3 * np.cos(8) * Z.full())
    assert not H(5.0).full().any()
    assert pickle.dumps(DRIVE.hamiltonian(qutip.coefficient(lambda t: t)))


def test_a_superoperator_is_its_jump():
    jump = 0.5 * qutip.destroy(2)
    both = [qif.scan(TRAIN, c_ops=[each]) for each in (jump, qutip.lindblad_dissipator(jump))]
    assert_allclose(*map(vector, both), atol=2e-6)


def test_a_qudit_is_driven_on_its_lowest_levels():
    assert_allclose(
        DRIVE.hamiltonian(dims=[3])(1.0).full(), np.pad(DRIVE.hamiltonian()(1.0).full(), (0, 1))
    )


@dataclasses.dataclass(frozen=True, eq=False)
class Own(qif.Spectrum):
    rms: float
    knots = 0, np.inf

    def psd(self, f):
        return 8 * self.rms**2 / (1 + (4 * np.pi * f) ** 2)


def test_a_users_spectrum_is_simulated_predicted_and_fitted():
    echoes = [qif.hahn(t, pi_duration=0) for t in (1, 2, 4)]
    t = np.array([1, 2, 4]) / 2
    z = np.exp(-(t - 3 + 4 * np.exp(-t / 2) - np.exp(-t)))
    assert_allclose([qif.predict_decay(echo, Own(0.5)) for echo in echoes], z, atol=5e-4)
    assert qif.fit_spectrum(echoes, z, 1e-3, Own(1.0)).models[0].rms == pytest.approx(
        0.5, rel=0.005
    )


def test_a_channel_is_filter_functions_transfer_matrix():
    ff = pytest.importorskip("filter_functions")
    edges, weak = TRAIN.breakpoints, qif.Lorentzian(0.1, 0.5)
    x, y, _ = TRAIN.fields((edges[1:] + edges[:-1]) / 2)
    operator, ones = X + 0.5 * Z, np.ones(x.size)
    pulse = ff.PulseSequence(
        [[X.full(), x], [Y.full(), y]],
        [[operator.full(), ones]],
        np.diff(edges),
        basis=ff.Basis.pauli(1),
    )
    omega = np.linspace(-300, 300, 12_001)
    errors = ff.error_transfer_matrix(
        pulse, weak.psd(np.abs(omega) / (2 * np.pi)) / 2, omega, second_order=False
    )
    process = qif.channel(TRAIN, noise=qif.Coupled(weak, operator), method="heom")
    paulis = [ONE, 2 * X, 2 * Y, 2 * Z]
    undone = qutip.to_super(process.target.dag()) * process.superoperator
    ours = np.array([[(a * undone(b)).tr().real / 2 for b in paulis] for a in paulis])
    assert_allclose((ours + ours.T) / 2, errors, atol=2e-5)
    assert 1 - errors[3, 3] > 1e-3


def test_a_filter_function_on_an_operator_gives_the_first_order():
    noise, f = qif.Coupled(qif.NarrowLine(0.02, 1.1), X - 2 * Y + Z), 1.1
    across = qif.filter_function(TRAIN, [f], channel=noise)[:2].sum()
    exact = 1 - qif.simulate(TRAIN, noise=noise, method="heom").expect[2][-1]
    assert exact == pytest.approx(0.02**2 * across / 2, rel=0.01)
    assert 1 - qif.predict_decay(TRAIN, noise) == pytest.approx(exact, rel=0.02)


@settings(max_examples=12, deadline=None)
@given(st.integers(0, 10**6), st.integers(2, 5), st.sampled_from([None, qif.transmon(-200)]))
def test_a_channel_is_completely_positive_for_any_seed(seed, count, model):
    run = {"noise": PINK, "model": model, "seed": seed, "trajectories": count}
    process = qif.channel(TRAIN, method="trajectories", **run)
    assert process.superoperator.iscp and (model or process.superoperator.istp)
    assert process.fidelity == pytest.approx(float(qif.scan(TRAIN, **run).fidelity), abs=2e-6)
    assert qutip.to_chi(process.superoperator).shape == (4, 4)


def test_a_channel_of_the_whole_system_is_the_propagator():
    model, jump = pair(3 * qutip.tensor(Z, X)), 0.2 * qutip.tensor(ONE, qutip.destroy(2))
    H = TRAIN.hamiltonian(dims=[2, 2]) + model.static
    true = qutip.propagator(H, 4.0, [jump], options=TRAIN.solver_options())
    assert_allclose(
        qif.channel(TRAIN, model=model, c_ops=[jump]).superoperator.full(), true.full(), atol=3e-6
    )


@pytest.mark.parametrize(
    "train",
    [
        qif.xy8(40, 30.0),
        qif.udd(9, 60.0),
        qif.cpmg(33, 20.0, pi_duration=0),
        qif.repeat(qif.xy4(4, 5.0), 5),
    ],
    ids=repr,
)
def test_exact_rotations_equal_steps(train):
    spins = np.random.default_rng(0).normal(size=(2, 200)) * [[8], [0.1]]
    data = qif.scan(train, noise=qif.Spread.measured(*spins), state=PLUS, detuning=1)
    each = [
        vector(qif.scan(train, detuning=1 + d, drive_scale=1 + e, state=PLUS)) for d, e in spins.T
    ]
    assert_allclose(vector(data), np.mean(each, axis=0), atol=1e-6)


@pytest.mark.slow
def test_coupled_noise_travels_to_a_process_pool():
    run = {"noise": [qif.Coupled(PINK, X), qif.Telegraph(1, 1)], "c_ops": [0.1 * X], "seed": 1}
    with ProcessPoolExecutor(1) as pool:
        assert qif.scan(DRIVE, executor=pool, **run).identical(qif.scan(DRIVE, **run))


COUPLED = qif.Coupled(PINK, X)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: qif.Coupled(PINK, qutip.sigmap()), "Hermitian"),
        (lambda: qif.Coupled(PINK, np.eye(2)), "Qobj"),
        (lambda: qif.Coupled(qif.Relaxation(4), X), "no field"),
        (lambda: qif.Coupled(COUPLED, Y), "operator already"),
        (lambda: qif.scan(DRIVE, noise=qif.Coupled(PINK, qutip.num(3))), "must have dims"),
        (lambda: pair(first(Z), qutip.basis(2, 0) + qutip.basis(2, 1)), "normalised"),
        (lambda: qif.simulate(DRIVE, model=pair(first(qutip.destroy(2)), ONE / 2)), "Hermitian"),
        (lambda: pair(first(Z), qutip.basis(3, 0)), "subsystems after the first"),
        (lambda: qif.scan(DRIVE, c_ops=[qutip.to_super(X)], engine="batch"), "superoperators"),
        (lambda: qif.protect(DRIVE.kernel, noise=COUPLED), "cannot honour"),
        (lambda: qif.refocus(DRIVE.kernel, max_rabi=15, noise=COUPLED), "cannot honour"),
        (lambda: qif.compare(1, 4, noise=qif.Telegraph(1, 1)), "cannot honour"),
        (lambda: qif.adapt(COUPLED, (1, 2), 4), "no Gaussian field"),
        (lambda: qif.scan(DRIVE, noise=type("Bare", (qif.Spectrum,), {})()), "psd"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
