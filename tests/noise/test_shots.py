import numpy as np
import pytest
import qutip
from common import DRIVE, KERNEL, final, rotations, vector
from numpy.testing import assert_allclose
from qutip.solver.heom import heomsolve

import qutip_qif as qif


@pytest.mark.parametrize(
    "spectrum",
    [
        qif.OneOverF(0.2, 1e-3, 5),
        qif.NarrowLine(0.1, 1.35, 0.2),
        qif.Lorentzian(0.2, 0.2),
        qif.White(0.01),
    ],
    ids=repr,
)
def test_drive_noise_against_its_closed_form(spectrum):
    # For a drive along one axis, the extra angle is ∫ ε hx dt.
    t, f = np.linspace(0, 4, 2001), np.linspace(1e-3, 12, 3000)
    heard = np.abs(np.trapezoid(DRIVE.fields(t)[0] * np.exp(-2j * np.pi * np.outer(f, t)), t)) ** 2
    assert_allclose(
        qif.filter_function(DRIVE, f, channel="drive")[0], heard, atol=1e-5 * heard.max()
    )
    expected, noise = (
        np.exp(-np.trapezoid(spectrum.psd(f) * heard, f) / 2),
        qif.DriveNoise(spectrum),
    )
    assert 1 - qif.predict_decay(DRIVE, noise) == pytest.approx(1 - expected, rel=2e-3)
    data = qif.scan(DRIVE, noise=noise, trajectories=4000, seed=1)
    assert abs(data.z - expected) < 3.5 * data.z_error


def test_white_drive_noise_on_square_pulses_keeps_its_tail():
    train, noise = qif.cp(4, 1.0), qif.DriveNoise(qif.White(1e-4))
    energy = 5 * np.pi**2 / 0.032
    assert -np.log(qif.predict_decay(train, noise)) == pytest.approx(1e-4 * energy / 4, rel=0.006)
    with pytest.raises(ValueError, match="ideal pulses"):
        qif.scan(qif.cp(4, 1.0, pi_duration=0), noise=noise)


@pytest.mark.parametrize("length", [0, 0.032])
def test_drive_filter_is_the_response_to_a_modulated_drive(length):
    train = qif.xy4(4, 2.0, pi_duration=length)
    turn, so_far = np.zeros(3, complex), np.eye(3)
    for center, angle, phase in zip(train.centers, train.angles, train.phases):
        axis = angle * np.array([np.cos(phase), np.sin(phase), 0])
        turn += (
            so_far.T @ axis * np.exp(-0.8j * np.pi * center) * np.sinc(0.4 * length * angle / np.pi)
        )
        so_far = rotations([axis]) @ so_far
    assert_allclose(
        qif.filter_function(train, [0.4], channel="drive")[:, 0], abs(turn) ** 2, atol=1e-8
    )


def test_an_ensemble_of_drives_and_detunings():
    train = qif.xy8(8, 2.0)
    noise = [qif.DriveNoise(qif.QuasiStatic(0.1)), qif.QuasiStatic(4)]
    data = qif.scan(train, noise=noise, trajectories=40_000, seed=1)
    assert abs(qif.predict_decay(train, noise) - data.z) < 3.5 * data.z_error
    run = {"noise": noise, "trajectories": 3, "seed": 2}
    assert_allclose(final(train, **run), vector(qif.scan(train, **run)), atol=1e-6)


def test_lines_are_a_weighted_sum_of_plain_rotations():
    lines = [qif.Lines([-2, 0.5, 3], [1, 2, 5]), qif.Lines([0, 1])]
    truth = sum(
        weight / 16 * rotations([(4, DRIVE.fields)], 1.35, 0.5, detuning=a + b)[:, 2]
        for a, weight in zip([-2, 0.5, 3], [1, 2, 5])
        for b in (0, 1)
    )
    data = qif.scan(DRIVE, frequency=1.35, amplitude=0.5, noise=lines)
    assert_allclose(
        [vector(data), final(DRIVE, signal=qif.Tone(1.35, 0.5), noise=lines)],
        [truth] * 2,
        atol=1e-6,
    )
    assert data.z_error == 0
    noise = [qif.Lines([-2, 2]), qif.QuasiStatic(0.5)]
    assert qif.predict_decay(qif.ramsey(1, pi_duration=0), noise) == pytest.approx(
        np.cos(2) * np.exp(-0.125)
    )


def heom(protocol, environment, state):
    bath = environment.approximate("pade", Nk=1), qutip.sigmaz() / 2
    options = protocol.solver_options() | {"progress_bar": False}
    return heomsolve(
        protocol.hamiltonian(), bath, 5, state, [0, protocol.duration], options=options
    ).final_state


def test_a_qutip_environment_as_a_spectrum_agrees_with_heom():
    hot = qutip.DrudeLorentzEnvironment(T=400, lam=2e-4, gamma=2)
    plus = (qutip.basis(2, 0) + qutip.basis(2, 1)).unit().proj()
    coherence = qutip.expect(qutip.sigmax(), heom(qif.idle(4), hot, plus))
    assert qif.predict_decay(qif.ramsey(4, pi_duration=0), hot) == pytest.approx(
        coherence, rel=3e-3
    )
    # At a high temperature it is Ornstein-Uhlenbeck noise, with a variance of 2 λ T.
    assert coherence == pytest.approx(np.exp(-0.16 * (8 - 1 + np.exp(-8)) / 4), rel=1e-3)
    z = qutip.expect(qutip.sigmaz(), heom(DRIVE, hot, qutip.fock_dm(2, 0)))
    data = qif.scan(DRIVE, noise=hot, trajectories=20_000, seed=1)
    assert abs(data.z - z) < 3.5 * data.z_error < 0.05 * (1 - z)


def test_a_sharp_mode_of_an_environment_is_heard_even_above_the_band():
    mode = qutip.UnderDampedEnvironment(T=50, lam=300, gamma=0.05, w0=2 * np.pi * 40)
    w = np.linspace(1e-3, 1500, 3_000_001)
    heard = (mode.power_spectrum(w) + mode.power_spectrum(-w)) * (2 * np.sin(w * 2.003) / w) ** 2
    z = qif.predict_decay(qif.ramsey(4.006, pi_duration=0), mode)
    assert -np.log(z) == pytest.approx(np.trapezoid(heard, w) / (4 * np.pi), rel=0.01)


def test_what_takes_only_fields_says_so():
    with pytest.raises(TypeError, match="no Gaussian field"):
        qif.draw_noise(qif.Lines([1]), 4)
    with pytest.raises(TypeError, match="must be a Spectrum"):
        qif.DriveNoise(qif.Relaxation(4))
    assert qif.protect(KERNEL, park=5, noise=qif.Lines([1])).park == 5


def test_an_environment_given_by_its_correlation():
    bath = qutip.BosonicEnvironment.from_correlation_function(
        lambda t: 0.5 * np.exp(-abs(t)), tMax=30
    )
    z = qif.predict_decay(qif.ramsey(2.0, pi_duration=0), bath)
    assert z == pytest.approx(np.exp(-0.5 * (1 + np.exp(-2))), abs=2e-3)
