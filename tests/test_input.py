"""Input that holds more than its numbers: masks, units, functions and objects that change."""

from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
import qutip
import xarray
from numpy.testing import assert_allclose

import qutip_qif as qif

DRIVE = qif.synthesize(qif.bandpass(1.35, 0.25, 4.0))


def test_fits_leave_out_masked_points_and_all_else_refuses_them():
    t = np.linspace(0, 30, 40)
    y = np.exp(-t / 11) + np.random.default_rng(1).normal(0, 0.01, 40)
    bad = np.isin(np.arange(40), [6, 14])
    masked = np.ma.array(np.where(bad, np.nan, y), mask=bad)
    assert qif.fit_decay(t, masked, np.full(40, 0.01)) == qif.fit_decay(t[~bad], y[~bad], 0.01)
    for call in (
        lambda: qif.Tabulated(t, np.abs(masked)),
        lambda: qif.from_samples(t, [masked] * 3),
        lambda: qif.QuasiStatic(np.ma.masked),
    ):
        with pytest.raises(ValueError, match="masked"):
            call()


class Quantity:
    def __init__(self, magnitude, units):
        self.magnitude, self.units = magnitude, units


def test_a_foreign_unit_warns_and_our_own_does_not():
    assert qif.idle(Quantity(4.0, "microsecond")) == qif.idle(4.0)
    assert qif.Tabulated(Quantity([1, 2], "megahertz"), [1, 1]).frequencies[0] == 1
    for call in (
        lambda: qif.Tabulated(Quantity([100, 1000], "kHz"), [4, 1]),
        lambda: qif.scan(DRIVE, detuning=Quantity(1.0, "MHz")),
        lambda: qif.filter_function(DRIVE, xarray.DataArray([1.0], attrs={"units": "GHz"})),
    ):
        with pytest.warns(qif.QIFWarning, match="has the unit"):
            call()


@pytest.mark.parametrize(
    "call",
    [
        lambda: qif.sensitivity(qif.cpmg(8, 4e-6, pi_duration=32e-9), 1e6),
        lambda: qif.sensitivity(qif.cpmg(8, 4.0), 1.0, readout_time=3e-7, count_rate=1e5),
        lambda: qif.scan(qif.cpmg(8, 4e-6, pi_duration=32e-9), model=qif.nv.spin_one(500)),
        lambda: qif.simulate(qif.hahn(2e-3, pi_duration=32e-9), model=qif.nv.spin_one(500)),
        lambda: qif.concatenate([qif.pulse(np.pi), qif.idle(4e-6)]),
        lambda: qif.nv.Nucleus("13C", perpendicular=1e5),
    ],
)
def test_seconds_and_hertz_do_not_meet_our_constants_in_silence(call):
    with pytest.warns(qif.QIFWarning, match="check the units"):
        call()


@pytest.mark.slow
def test_a_lambda_runs_on_a_process_pool_and_a_local_class_is_named():
    class Local(qif.Protocol):
        duration = 1.0

        def field(self, t):
            return [1, 0, 0]

    run = {"signal": lambda t: 0.3 * np.cos(8 * t), "frequency": 1.35, "amplitude": 0.2}
    with ProcessPoolExecutor(1) as pool:
        for engine in ("batch", "qutip"):
            found = qif.scan(DRIVE, **run, executor=pool, engine=engine)
            assert_allclose(found.z, qif.scan(DRIVE, **run).z, atol=1e-6)
        with pytest.raises(TypeError, match="protocols cannot be sent"):
            qif.scan(Local(), executor=pool)


def test_a_users_class_may_change_in_place():
    outside = {"tilt": 0.0}

    class Rabi(qif.Protocol):
        duration = 1.0

        def __init__(self):
            self.angles = np.array([np.pi / 2])

        def field(self, t):
            return [self.angles[0], outside["tilt"], 0]

    drive = Rabi()
    assert drive.peak_rabi == pytest.approx(0.25)
    drive.angles[0] = 3
    assert float(qif.scan(drive).z) == pytest.approx(np.cos(3))
    outside["tilt"] = 4
    assert drive.peak_rabi == pytest.approx(5 / (2 * np.pi))


def test_dims_may_be_those_of_an_operator_or_a_ket():
    own = qutip.tensor(qutip.num(3), qutip.sigmaz())
    for dims in (own.dims, qutip.basis([3, 2], [0, 0]).dims):
        assert DRIVE.hamiltonian(dims=dims, target=1).dims == own.dims
        assert qif.Relaxation(5).collapse_operators(dims=dims, target=1)[0].dims == own.dims


@pytest.mark.parametrize("delay", [-0.02, 0.05, 0.3])
@pytest.mark.parametrize(
    "sample", [{"noise": qif.Lines([-6, 5])}, {"model": qif.nv.spin_one(500, polarization=0)}]
)
def test_a_delay_costs_no_fidelity(delay, sample):
    sent, f = qif.xy8(8, 2.0, shape="gaussian", pi_duration=0.064), np.linspace(-300, 300, 3001)
    delayed = qif.distort(sent, response=(f, np.exp(-2j * np.pi * f * delay)))
    fidelities = qif.scan({"sent": sent, "delayed": delayed}, **sample).fidelity
    assert fidelities[1] == pytest.approx(float(fidelities[0]), abs=1e-3)


def test_a_unit_of_the_wrong_kind_and_a_rate_in_seconds_warn():
    angular = xarray.DataArray(1.0, attrs={"units": "rad/us"})
    for call in (
        lambda: qif.scan(DRIVE, frequency=angular, amplitude=0.5),
        lambda: qif.scan(DRIVE, signal=lambda t: xarray.DataArray(t, attrs={"units": "rad/ms"})),
        lambda: qif.sensitivity(DRIVE, 1.35, count_rate=1e5),
        lambda: qif.nv.to_tesla(5e5),
    ):
        with pytest.warns(qif.QIFWarning, match="unit"):
            call()


def test_labelled_values_are_paired_by_their_labels():
    fringes = {t: qif.ramsey(t, pi_duration=0) for t in np.linspace(0.1, 2, 12)}

    def fitted(values, errors):
        def scaled(shift):
            return {"detuning": shift, "drive_scale": [1.0, 0.8]}

        return qif.fit_scan(fringes, values, errors, scaled, {"shift": 5})

    z = qif.scan(fringes, detuning=7.0, drive_scale=[1.0, 0.8]).z
    bars = 0.02 + 0.01 * z
    shuffled = [each[::-1, ::-1].transpose() for each in (z, bars)]
    assert fitted(*shuffled)["shift"] == pytest.approx(7, abs=1e-3)
    assert fitted(*shuffled).errors == fitted(z.values, bars.values).errors

    bank = qif.filter_bank(1, 3, 4.0)
    z = qif.scan(bank, frequency=1.3, amplitude=0.3).z
    tone = qif.estimate_tone(bank, z[::-1], 1e-4, frequency=(0.8, 3.2))
    assert tone.frequency == pytest.approx(1.3, abs=1e-3)
    z = qif.scan(bank, noise=qif.OneOverF(0.3, 0.1, 10), seed=1, trajectories=2000).z
    ordered, backwards = (qif.reconstruct_spectrum(bank, each, 0.002) for each in (z, z[::-1]))
    assert backwards.psd(1.2) == ordered.psd(1.2)


def test_a_list_of_noise_may_hold_a_bath():
    bath, spread = qif.nv.bath(t2_star=2, t2=30, t1=4000), qif.Spread(1, 0.1)
    nested, flat = (qif.scan(DRIVE, noise=n, seed=1) for n in ([bath, spread], [*bath, spread]))
    assert nested.z == flat.z < 1


def test_natural_guesses_work():
    data = qif.scan(DRIVE, detuning=[0, 1, 2])
    assert_allclose(qif.plot.scan(data.x).lines[0].get_ydata(), data.x)
    assert "variants" in qif.plot.drive(qif.random_xy8(16, 8.0)).get_title()
    assert "xyxyyxyx" in repr(qif.xy8(8, 4.0))
    readings = [qif.nv.Readout().measure(0.5, shots, seed=1).z for shots in (1e6, 10**6)]
    assert readings[0] == readings[1]


def test_wrong_guesses_name_the_right_way():
    data = qif.scan(DRIVE, detuning=[0, 1])
    data.to_netcdf("result.nc")
    for guess, remedy in [
        (lambda: qif.save(data, "result.json"), "to_netcdf"),
        (lambda: qif.load("result.nc"), "load_dataset"),
        (lambda: qif.sensitivity({"a": DRIVE}, 1.35), "one at a time"),
        (lambda: qif.scan(DRIVE, signal=qif.NarrowLine(0.1, 1.0)), "goes in noise"),
        (lambda: qif.scan(DRIVE, amplitude=1, phase="random"), "random phase"),
        (lambda: qif.filter_bank([1, 2, 3], 0.25, 4), "low must be a real number"),
        (lambda: qif.nv.Readout().measure(0.5, 10.5), "whole number"),
    ]:
        with pytest.raises((TypeError, ValueError), match=remedy):
            guess()
