"""Noise is resolved wherever the qubit can hear it, whatever has moved the qubit there."""

import numpy as np
import pytest
import qutip
from scipy import integrate

import qutip_qif as qif

X, Y, Z = (each() / 2 for each in (qutip.sigmax, qutip.sigmay, qutip.sigmaz))
PLUS = (qutip.basis(2, 0) + qutip.basis(2, 1)).unit()
SPLITTING = 2 * np.pi * 10
SPELLINGS = {
    "detuning": {"detuning": SPLITTING},
    "signal": {"signal": qif.Tone(0, SPLITTING)},
    "line": {"noise": [qif.Coupled(qif.Lines([SPLITTING]), Z)]},
    "model": {"detuning": SPLITTING / 20, "model": qif.Model(0 * Z, (X, Y, Z), 20 * Z, 0 * Z)},
}


def last(result, row):
    return result.expect[row][-1], result.errors[row][-1]


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_tail_is_heard_at_a_splitting_of_any_origin(spelling):
    across, given = qif.Lorentzian(1.5, 0.2), SPELLINGS[spelling]
    noise = [qif.Coupled(across, X), *given.get("noise", [])]
    data = qif.scan(qif.idle(20), **given | {"noise": noise}, trajectories=128, seed=1)
    golden_rule = np.exp(-across.psd(10) * 20 / 4)
    assert abs(data.z - golden_rule) < 4 * data.z_error + 1e-3 < 0.02


@pytest.mark.parametrize("spelling", ["signal", "line", "model"])
def test_the_hierarchy_fits_a_line_at_a_splitting_of_any_origin(spelling):
    def z(given):
        noise = [qif.Coupled(qif.NarrowLine(0.3, 10, 0.2), X), *given.get("noise", [])]
        return last(qif.simulate(qif.idle(4), **given | {"noise": noise}, method="heom"), 2)[0]

    assert z(SPELLINGS[spelling]) == pytest.approx(0.7576, abs=5e-4)  # Monte Carlo gives 0.759(4)


def test_the_hierarchy_fits_for_the_drive_as_it_is_scaled():
    def z(rabi, **options):
        drive = qif.pulse(2 * np.pi * 4 * rabi, duration=4)
        return last(
            qif.simulate(drive, noise=qif.NarrowLine(0.3, 10, 0.2), method="heom", **options), 2
        )

    stronger = qif.Model(0 * Z, (10 * X, 10 * Y, Z), Z, qutip.destroy(2))
    for options in {"drive_scale": 10}, {"model": stronger}:
        assert z(1, **options)[0] == pytest.approx(z(10)[0], abs=2e-4)


def test_a_cold_bath_shifts_a_level_by_its_reorganisation_energy():
    lam, gamma = 0.2, 200
    bath = qutip.DrudeLorentzEnvironment(T=1, lam=lam, gamma=gamma)
    run = {"noise": qif.Coupled(bath, qutip.fock_dm(2, 1)), "state": PLUS}
    result = qif.simulate(qif.idle(4), **run, method="heom")
    phase = np.arctan2(result.expect[1][-1], result.expect[0][-1])
    assert phase == pytest.approx(lam * (4 - 1 / gamma), abs=3e-4)
    with pytest.warns(qif.QIFWarning, match="classical"):
        qif.simulate(qif.idle(4), **run, trajectories=2, seed=1)


def test_a_cold_bath_shifts_a_gap_as_in_a_plain_hierarchy():
    bath = qutip.DrudeLorentzEnvironment(T=10, lam=0.5, gamma=30)
    model = qif.Model(-60 * Z, (X, Y, Z), Z, qutip.destroy(2))
    result = qif.simulate(
        qif.idle(4), noise=qif.Coupled(bath, X), model=model, state=PLUS, method="heom"
    )
    assert last(result, 0)[0] == pytest.approx(0.0376, abs=2e-4)  # HEOMSolver with 12 Padé terms


def test_a_tail_that_an_environment_leaves_out_is_named():
    with pytest.warns(qif.QIFWarning, match="raise bandwidth"):
        qif.to_environment(qutip.OhmicEnvironment(T=0, alpha=0.05, wc=500, s=1), 4)


@pytest.mark.parametrize("gain", [1, 0.01])
def test_a_heavy_tail_reaches_a_models_gap_through_an_operator_of_any_size(gain):
    fields = 0.5 * np.tan(np.pi * (np.arange(200_000) + 0.5) / 200_000 - np.pi / 2)
    turned = 100**2 / (100**2 + fields**2) * (1 - np.cos(2 * np.hypot(100, fields)))
    noise = qif.Coupled(qif.Spread(0.5 / gain, shape="lorentzian"), gain * Z)
    model = qif.Model(100 * X, (X, Y, Z), Z, qutip.destroy(2))
    assert qif.scan(qif.idle(2), noise=noise, model=model).z == pytest.approx(
        1 - turned.mean(), abs=2e-4
    )
    assert qif.channel(qif.idle(2), noise=noise, model=model).error >= 2e-4


class Own(qif.Spectrum):
    def __init__(self, density, knots):
        self.density, self.knots = density, knots

    def psd(self, f):
        return self.density(f)


def test_a_users_spectrum_is_followed_to_both_of_its_ends():
    ramsey = qif.ramsey(2.0, pi_duration=0)
    steep = integrate.quad(
        lambda f: 4 * np.sinc(2 * f) ** 2, 0, 10, weight="alg", wvar=(-0.97, 0), limit=200
    )
    found = qif.predict_decay(ramsey, Own(lambda f: 0.02 * f**-0.97, (0, 10)))
    assert found == pytest.approx(np.exp(-0.01 * steep[0]), abs=1e-3)
    # Far above its band, Ramsey's filter averages to 1 / (2π² f²).
    found = qif.predict_decay(ramsey, Own(lambda f: 50 + 0 * f, (50, np.inf)))
    assert -2 * np.log(found) == pytest.approx(1 / (2 * np.pi**2), rel=0.01)
    with pytest.raises(ValueError, match="without end"):
        qif.predict_decay(ramsey, Own(lambda f: 0.02 / f, (0, 10)))


def test_two_levels_warn_of_the_shift_that_the_third_adds_up():
    train, detuning = qif.cp(32, 16 / 0.7), 3
    with pytest.warns(qif.QIFWarning, match="levels=3"):
        two = qif.scan(train, model=qif.nv.spin_one(500, levels=2), detuning=detuning).z
    assert abs(two - qif.scan(train, model=qif.nv.spin_one(500), detuning=detuning).z) > 0.04
