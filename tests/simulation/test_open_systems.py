"""The hierarchy, cold baths, noise that is not Gaussian, and several qubits.

The six-digit values come from two methods that share no code with the package.
"""

import numpy as np
import pytest
import qutip
from common import DRIVE, PINK
from numpy.testing import assert_allclose
from qutip.solver.heom import HEOMSolver
from scipy import signal, special

import qutip_qif as qif

X, Z, ONE = qutip.sigmax() / 2, qutip.sigmaz() / 2, qutip.qeye(2)
TRAIN, T1 = qif.cpmg(8, 4.0), qif.Relaxation(40, excited_population=0)
COLD = qutip.UnderDampedEnvironment(T=0.5, lam=2, gamma=2, w0=2 * np.pi * 1.35)
TELEGRAPH = qif.Telegraph(2, 0.25)


def z_and_fidelity(protocol, **run):
    process = qif.channel(protocol, **run)
    return qutip.expect(2 * Z, process.superoperator(qutip.fock_dm(2, 0))), process.fidelity


@pytest.mark.parametrize(
    "protocol, noise, expected, errors",
    [
        (DRIVE, [qif.Lorentzian(1, 2), T1], (0.995096, 0.486615), 1e-6),
        (TRAIN, [qif.Lorentzian(1, 2), T1], (0.913034, 0.931991), 1e-6),
        (DRIVE, TELEGRAPH, (0.984481, 0.613601), 1e-6),
        (TRAIN, TELEGRAPH, (0.854557, 0.921801), 1e-6),
        # These are means of 10⁵ trajectories, with their standard errors.
        (DRIVE, [PINK, T1], (0.99418, 0.5647), (2e-5, 1e-3)),
        (TRAIN, [PINK, T1], (0.91033, 0.93111), (1.8e-4, 9e-5)),
        (DRIVE, [qif.OneOverF(3, 1e-3, 10), T1], (0.8680, 0.4457), (5e-4, 1e-3)),
    ],
)
def test_the_hierarchy_meets_the_reference(protocol, noise, expected, errors):
    found = z_and_fidelity(protocol, noise=noise, method="heom")
    assert np.all(np.abs(np.subtract(found, expected)) < 2 * np.array(errors))


@pytest.mark.parametrize("unit", [1, 1e-6])
@pytest.mark.parametrize(
    "make",
    [
        lambda u: qif.OneOverF(1 / u, 0.01 / u, 0.6 / u, 0.5),
        lambda u: qif.NarrowLine(0.3 / u, 0.5 / u, 0.1 / u),
        lambda u: qif.Lorentzian(6 / u, 300 * u),
        lambda u: qif.Tabulated(np.array([0.1, 0.4, 0.5, 3]) / u, np.array([1, 0.1, 2, 0.01]) / u),
    ],
)
def test_the_hierarchy_is_within_its_error_of_the_closed_form(make, unit):
    train, noise = qif.cpmg(4, 4 * unit, pi_duration=0), make(unit)
    f = np.geomspace(1e-6, 300, 300_000) / unit
    edges, signs = np.array([0, 0.5, 1.5, 2.5, 3.5, 4]) * unit, np.array([1, -2, 2, -2, 2, -1])
    heard = np.abs(np.exp(2j * np.pi * np.outer(f, edges)) @ signs / (2 * np.pi * f)) ** 2
    out = qif.simulate(train, noise=noise, method="heom")
    true = np.exp(-np.trapezoid(noise.psd(f) * heard, f) / 2)
    assert abs(out.expect[2][-1] - true) < 2 * out.errors[2][-1] < 2e-3


def free_decay(t):
    """Of 1/f noise, from its correlation in cosine integrals."""
    lags = np.linspace(0, t, 40_001)[1:] - t / 80_000
    cosines = [special.sici(2 * np.pi * f * lags)[1] for f in (10, 1e-3)]
    return np.exp(-np.mean((t - lags) * np.subtract(*cosines)) * t * 0.49 / np.log(1e4))


@pytest.mark.parametrize("times", [[0.6], [0.9], [0.5, 3, 4], [0.5, 12]], ids=str)
def test_the_hierarchy_is_within_its_error_for_weak_noise_and_at_early_times(times):
    plus = (qutip.basis(2, 0) + qutip.basis(2, 1)).unit()
    out = qif.simulate(qif.idle(times[-1]), noise=PINK, state=plus, times=times, method="heom")
    assert np.all(np.abs(out.expect[0] - list(map(free_decay, times))) < 1.5 * out.errors[0])


def test_the_hierarchy_takes_a_model_a_signal_a_spread_and_times():
    model, noise = qif.transmon(-15), [qif.Lorentzian(0.7, 1), qif.Lines([-0.5, 1]), T1]
    run = {"model": model, "signal": qif.Tone(1, 0.4), "drive_scale": 1.03}
    out = qif.simulate(TRAIN, noise=noise, times=[0, 1.3, 4], method="heom", **run)
    drawn = qif.scan(TRAIN, noise=noise, trajectories=400, seed=1, **run)
    assert abs(out.expect[2][-1] - drawn.z) < 3 * drawn.z_error
    assert abs(out.leakage[-1] - drawn.leakage) < 3 * drawn.leakage_error
    assert out.expect[2][0] == 1 and out.trajectories == 1


def test_a_hierarchy_that_is_too_large_is_refused_and_auto_draws_instead():
    lines = [qif.NarrowLine(2, f) for f in np.linspace(0.5, 2, 8)]
    with pytest.raises(ValueError, match="too large.*trajectories"):
        qif.simulate(DRIVE, noise=lines, method="heom")
    with pytest.raises(TypeError, match="DriveNoise.*trajectories"):
        qif.simulate(DRIVE, noise=qif.DriveNoise(PINK), method="heom")
    assert qif.channel(DRIVE, noise=lines, trajectories=10**4).method == "trajectories"
    assert qif.channel(DRIVE, noise=PINK, trajectories=50).method == "trajectories"
    assert qif.channel(DRIVE, noise=PINK).method == "heom"


def test_a_hierarchy_that_has_not_converged_warns(monkeypatch):
    monkeypatch.setattr("qutip_qif.simulation.ladder._RUNGS", [(1, 0.9), (1, 0.3)])
    with pytest.warns(qif.QIFWarning, match="not converged"):
        qif.simulate(qif.ramsey(4.0), noise=qif.Lorentzian(1, 2), method="heom")


def test_a_cold_bath_is_quantum_in_the_hierarchy_and_warns_as_traces():
    lock = qif.spin_lock(1.35, 4)
    options = lock.solver_options() | {"progress_bar": "", "atol": 1e-8, "rtol": 1e-8}
    solver = HEOMSolver(
        lock.hamiltonian(), (COLD.approximate("matsubara", Nk=25), Z), 2, options=options
    )
    true = solver.run(qutip.fock_dm(2, 0), [0, 4], e_ops=[2 * Z]).expect[0][-1].real
    assert z_and_fidelity(lock, noise=COLD)[0] == pytest.approx(true, abs=1e-4)
    with pytest.warns(qif.QIFWarning, match="infinitely hot"):
        assert qif.scan(lock, noise=COLD, seed=1).z < 0.75 < true
    qif.scan(DRIVE, noise=COLD, trajectories=2)  # which is the same either way


def test_an_environment_has_the_correlation_and_serves_a_users_solver():
    bath, t = qif.to_environment(PINK, 4), np.linspace(1e-6, 4, 4000)
    cosines = [special.sici(2 * np.pi * f * t)[1] for f in (10, 1e-3)]
    true = 0.49 * np.subtract(*cosines) / np.log(1e4)
    assert np.abs(bath.correlation_function(t) - true).max() < 0.01 * 0.49
    options = DRIVE.solver_options() | {"progress_bar": "", "atol": 1e-7, "rtol": 1e-7}
    exact = qif.to_environment(qif.Lorentzian(1, 2), 4)
    L = qutip.liouvillian(DRIVE.hamiltonian(), T1.collapse_operators())
    out = HEOMSolver(L, (exact, Z), 12, options=options).run(
        qutip.fock_dm(2, 0), [0, 4], e_ops=[2 * Z]
    )
    assert out.expect[0][-1].real == pytest.approx(0.995096, abs=1e-5)


def test_an_environment_that_misses_warns(monkeypatch):
    monkeypatch.setattr("qutip_qif.noise.exponents.MOST_EXPONENTS", 2)
    with pytest.warns(qif.QIFWarning, match="miss the correlation"):
        qif.to_environment(PINK, 4)


def test_telegraph_traces_give_the_exact_result():
    data = qif.scan([DRIVE, TRAIN, qif.hahn(4.0)], noise=TELEGRAPH, trajectories=4000, seed=1)
    assert np.all(np.abs(data.z - [0.984481, 0.854557, 0.42139]) < 3 * data.z_error)


def test_a_drawn_telegraph_is_sharp_and_is_the_one_that_scan_meets():
    trace = qif.draw_noise(qif.Telegraph(2, 1), 4.0, seed=3)
    assert set(trace(np.linspace(0, 4, 999))) == {-2, 2}
    drawn = qif.scan(TRAIN, noise=qif.Telegraph(2, 1), trajectories=1, seed=3).z
    assert drawn == pytest.approx(float(qif.scan(TRAIN, signal=trace).z), abs=1e-4)


def test_many_telegraphs_make_one_over_f():
    many = [qif.Telegraph(0.1, rate) for rate in np.geomspace(1e-3, 30, 20)]
    t = np.linspace(0, 400, 2**17)
    traces = [qif.draw_noise(many, 400, seed=0, trajectory=k)(t) for k in range(4)]
    f, psd = signal.welch(np.array(traces), 1 / t[1], nperseg=2**14)
    band = (f > 0.05) & (f < 2)
    assert np.polyfit(np.log(f[band]), np.log(psd.mean(0)[band]), 1)[0] == pytest.approx(
        -1, abs=0.1
    )


@pytest.mark.parametrize("hertz", [30, 400])
def test_mains_leaves_a_bessel_function(hertz):
    echo, mains = qif.hahn(20_000, pi_duration=0), qif.RandomTone(50e-6, 2 * np.pi * hertz * 1e-6)
    true = special.j0(4 * hertz / 50)
    assert qif.scan(echo, noise=mains).z == pytest.approx(true, abs=2e-5)
    assert qif.simulate(echo, noise=mains).expect[2][-1] == pytest.approx(true, abs=2e-5)
    with pytest.warns(qif.QIFWarning, match="not Gaussian"):
        assert qif.predict_decay(echo, mains) == pytest.approx(true, abs=2e-5)


def test_a_prediction_warns_of_a_telegraph():
    with pytest.warns(qif.QIFWarning, match="not Gaussian"):
        assert qif.predict_decay(qif.hahn(4.0), TELEGRAPH) == pytest.approx(0.42139, abs=0.03)


EIGHT = qif.pulse_train((np.arange(8) + 0.5) / 2, 4, phases=[np.pi / 2] * 8)
ZZ, BELL = 2 * np.pi * 0.1 * qutip.tensor(Z, Z), qutip.bell_state("00")


@pytest.mark.parametrize(
    "protocols, shared, separate",
    [([DRIVE, DRIVE], 0.469223, 0.525254), ([DRIVE, EIGHT], 0.626900, 0.624741)],
)
def test_a_bell_pair_meets_the_reference(protocols, shared, separate):
    pair, field = qif.parallel(protocols, coupling=ZZ), qif.Lorentzian(0.5, 2)
    both = qif.Coupled(field, qutip.tensor(Z, ONE) + qutip.tensor(ONE, Z))
    out = qif.simulate(pair, noise=[both, T1], state=BELL, e_ops=[BELL.proj()], method="heom")
    assert out.expect[0][-1] == pytest.approx(shared, abs=2e-6)
    process = qif.channel(pair, noise=[field, T1], method="heom").superoperator
    assert qutip.expect(BELL.proj(), process(BELL.proj())) == pytest.approx(separate, abs=3e-6)
    assert process.iscptp


@pytest.mark.parametrize(
    "noise",
    [qif.Lines([-1, 2]), qif.Spread.measured([0, 1], [0.1, -0.05]), TELEGRAPH, qif.White(0.2), T1],
    ids=repr,
)
def test_uncoupled_qubits_have_the_product_of_their_channels(noise):
    parts = [qif.hahn(1.0, pi_duration=0), qif.xy4(4, 1.0)]
    each = [qif.channel(part, noise=noise, detuning=0.3).superoperator for part in parts]
    both = qif.channel(qif.parallel(parts), noise=noise, detuning=0.3).superoperator
    assert_allclose(both.full(), qutip.super_tensor(*each).full(), atol=3e-6)


def test_an_idle_qubit_does_not_hide_its_neighbours_pulses():
    pair = qif.parallel([qif.idle(40.0), qif.hahn(40.0)], coupling=0.1 * ZZ)
    start = qutip.basis([2, 2], [0, 0])
    end = qutip.sesolve(
        pair.hamiltonian(), start, [0, 40], options=pair.solver_options()
    ).final_state
    assert qutip.fidelity(end, qif.simulate(pair).final_state) == pytest.approx(1, abs=1e-6)
    assert_allclose(pair.breakpoints, qif.hahn(40.0).breakpoints)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: qif.parallel([DRIVE, qif.idle(3)]), "equally long"),
        (lambda: qif.parallel([DRIVE] * 9), "number of qubits"),
        (lambda: qif.parallel([DRIVE] * 3, coupling=ZZ), "dims"),
        (lambda: qif.channel(qif.parallel([DRIVE] * 5)), "too large"),
        (lambda: qif.scan(qif.parallel([DRIVE] * 2)), "simulate"),
        (lambda: qif.simulate(qif.parallel([DRIVE] * 2), noise=qif.Coupled(PINK, X)), "tensor"),
        (lambda: qif.simulate(qif.parallel([DRIVE] * 2), e_ops=[X]), "dims"),
        (lambda: qif.to_environment(TELEGRAPH, 4), "no Gaussian field"),
        (lambda: qif.simulate(DRIVE, method="brmesolve"), "heom"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
