from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

import qutip_qif as qif
from qutip_qif.comparison import headline
from qutip_qif.comparison.verdict import brief

compare = partial(qif.compare, detectors=False)


def test_comparison_against_closed_forms():
    table = compare(1.0, 4.0, noise=[qif.QuasiStatic(0.707)], longest=2, trajectories=2000, seed=1)
    row = {name: table.sel(protocol=name) for name in table.protocol.values}
    assert list(row)[:7] == [
        "QIF",
        "protected QIF",
        "CPMG",
        "XY8",
        "spin lock",
        "idle",
        "Knill XY8",
    ]
    assert table.peak_rabi.max() <= 15.625 + 1e-9
    assert row["CPMG"].gain == pytest.approx(8 / np.pi, rel=0.01)
    assert row["spin lock"].gain == pytest.approx(2, rel=0.01)
    assert row["CPMG"].harmonic_db == pytest.approx(20 * np.log10(1 / 3), abs=0.5)
    assert row["CPMG"].energy == pytest.approx(9 * np.pi**2 / 0.032)
    assert row["QIF"].sidelobe_db < -45 < -14 < row["XY8"].sidelobe_db
    # A square wave's third harmonic has a third of the gain, and its first side lobe 0.217.
    assert row["XY8"].harmonic_error == pytest.approx(10 / 3, rel=0.05)
    assert row["XY8"].neighbour_error == pytest.approx(2.17, rel=0.25)
    assert row["QIF"].harmonic_error < 0.01
    assert row["XY8"].sensitivity == pytest.approx(qif.sensitivity(qif.xy8(8, 4.0), 1), rel=0.01)
    assert row["XY8"].best_duration == 8 and np.isinf(row["idle"].best_sensitivity)
    assert row["QIF"].drive_tolerance == 0.5 > row["CPMG"].drive_tolerance
    assert row["QIF"].detuning_tolerance < 1 < row["protected QIF"].detuning_tolerance
    assert_allclose(
        row["idle"].decay_fidelity, (1 + np.exp(-0.25 * np.array([16, 64]))) / 2, atol=0.02
    )


def test_any_centre_gives_each_train_its_nearest_whole_cycle():
    table = compare(1.35, 4.0, full=False)
    rows = table.sel(protocol=["CPMG", "XY8", "UR", "QIF"])
    assert_allclose(rows.length, [10 / 2.7, 8 / 2.7, 8 / 2.7, 4])
    assert_allclose(rows.power[:3], (rows.length[:3] / 4) ** 2, atol=0.04)
    assert "XY8*" in table._repr_html_() and "2.963" in table._repr_html_()


def test_whole_experiments_against_closed_forms_and_a_rival_gets_the_same_treatment():
    own = {"<b>mine": qif.xy8(8, 4.0), "linear": qif.averaged_xy8(8, 4.0, span=2)}
    with pytest.warns(qif.QIFWarning, match="'linear' takes 6 µs"):
        table = compare(1.0, 4.0, rivals=own, full=False)
    xy8, mine, plain, lock = (table.sel(protocol=k) for k in ("XY8", "<b>mine", "QIF", "spin lock"))
    assert xy8.power == pytest.approx(1, abs=0.02) and xy8.known_power == pytest.approx(1, abs=0.02)
    assert lock.power == pytest.approx(np.pi**2 / 8, rel=0.03)
    assert plain.known_power == pytest.approx((0.76 * np.pi / 8) ** 2, rel=0.02)
    # The third harmonic has a ninth of the gain in power, and a tenfold tone a hundredfold power.
    assert xy8.leak_frequency == pytest.approx(3, abs=0.05)
    assert xy8.crosstalk == pytest.approx(100 / 9, rel=0.1)
    assert xy8.known_crosstalk == pytest.approx(10 / 3, rel=0.1)
    eta = qif.sensitivity(qif.xy8(8, 4.0), 1.0)
    assert xy8.known_averaging_time == pytest.approx((eta / qif.nv.to_tesla(0.02)) ** 2, rel=0.02)
    for name in "power", "leak_db", "averaging_time", "known_crosstalk", "energy":
        assert mine[name] == xy8[name]
    assert (
        np.isnan(table.power.sel(protocol="linear"))
        and table.known_power.sel(protocol="linear") > 0.1
    )
    assert table.verdict.startswith("Random phase: spin lock finds a weak tone soonest")
    assert "Known phase: pulses win" in table.verdict
    assert "<b>mine" not in table._repr_html_() and "xarray" in xy8._repr_html_()
    with pytest.raises(ValueError, match="a row already"):
        compare(1.0, 4.0, rivals={"XY8": qif.xy8(8, 4.0)})


@pytest.mark.slow
def test_crosstalk_is_sought_where_it_is_worst_and_a_known_leak_is_that_of_the_mean():
    # The right values are from plain rotations. These spins do not return under a spin lock.
    table = compare(1, 4, noise=qif.Spread(2 * np.pi, 0.2), full=False, seed=1)
    lock, protected = table.sel(protocol="spin lock"), table.sel(protocol="protected QIF")
    assert lock.crosstalk == pytest.approx(7.63, rel=0.2) and "use spin lock" not in table.verdict
    assert lock.known_leak_db == pytest.approx(-8.1, abs=0.5)
    assert protected.known_leak_db == pytest.approx(-20.3, abs=0.5)


def test_no_row_gains_unseen_from_its_length():
    own = {"π" * 40: qif.pulse(np.pi, duration=0.04), "deaf": qif.idle(2)}
    with pytest.warns(qif.QIFWarning, match="passes DC"):
        table = compare(1, 2, rivals=own, full=False)
    assert table.power[-2] < 1e-3 and table.leak_db[-2] > -1 and np.isnan(table.leak_db[-1])
    assert "given 4 µs" in table.verdict and "within 2 µs, spin lock" in table.verdict
    assert max(map(len, brief(table).splitlines())) <= 100
    with pytest.raises(TypeError, match="a pair"):
        compare(1, 4, detectors=qif.xy8(8, 4))
    with pytest.raises(ValueError, match="then one for a known phase"):
        compare(1, 4, detectors=[qif.xy8(8, 4)] * 2)


@pytest.mark.study
def test_a_sample_is_an_even_spread_of_both_errors():
    table = compare(1.0, 4.0, detuning=2 * np.pi, drive_error=0.2, longest=1)
    worst = table.worst_fidelity.sel(protocol=["QIF", "XY8", "Knill XY8"])
    assert_allclose(worst, [0, 0.975, 0.992], atol=3e-3)
    x = (np.arange(60) + 0.5) / 30 - 1
    plain = qif.scan(qif.cpmg(8, 4.0), detuning=2 * np.pi * x, drive_scale=1 + 0.2 * x)
    assert table.fidelity.sel(protocol="CPMG") == pytest.approx(
        float(plain.fidelity.mean()), abs=0.01
    )
    assert table.sample_gain.sel(protocol="XY8") == pytest.approx(2.27, rel=0.1)
    with pytest.raises(ValueError, match="designed for a sample"):
        compare(1.0, 4.0, robust=True)


@pytest.mark.study
def test_a_comparison_runs_on_a_model():
    run = {"longest": 1, "trajectories": 16}
    with_model = compare(2.0, 2.0, model=qif.nv.spin_one(500), **run)
    lines = qif.scan(qif.xy8(8, 2.0), model=qif.nv.spin_one(500))
    assert with_model.fidelity.sel(protocol="XY8") == pytest.approx(float(lines.fidelity), abs=1e-5)


@pytest.mark.study
def test_robust_qif_keeps_its_clean_band_on_a_sample():
    table = compare(2, 2.0, detuning=2 * np.pi, drive_error=0.2, robust=True, longest=1)
    ours, theirs = (table.sel(protocol=name) for name in ("robust QIF", "XY8"))
    assert ours.sidelobe_error < 0.1 < 1 < theirs.sidelobe_error
    assert ours.sample_gain == pytest.approx(qif.bandpass(2, 0.5, 2.0).report().gain, rel=0.02)


def test_the_samples_figures_include_its_lines():
    noise = [qif.Lines(2 * np.pi * np.array([-1.515, 1.515])), qif.Spread(0, 0.05)]
    row = compare(1.0, 4.0, noise=noise, longest=1).sel(protocol="QIF")
    drive = qif.synthesize(qif.bandpass(1.0, 0.25, 4.0))
    x = qif.scan(drive, frequency=1.0, amplitude=[-0.01, 0.01], noise=noise).x
    assert float(row.sample_gain) == pytest.approx(abs(float(x[1] - x[0])) / 0.02, rel=1e-3)
    each = qif.scan(drive, detuning=noise[0].fields, drive_scale=np.linspace(0.95, 1.05, 11))
    assert float(row.worst_fidelity) == pytest.approx(float(each.fidelity.min()), abs=1e-4)
    assert row.z_error == row.tone_scatter == 0


def test_the_strongest_qif_faces_a_lock_that_is_tuned_to_the_same_leak():
    table = compare(1, 4, full=False, rivals={"tilted lock": qif.xy8(8, 4)})
    ours, lock, xy8 = (table.sel(protocol=k) for k in ("strongest QIF", "tapered lock", "XY8"))
    assert ours.power > 0.6 and ours.leak_db <= -25 and lock.leak_db <= -25
    assert 0.85 < lock.power < 1.02  # the bound of any drive
    # A square wave has 8/π² of its power in its fundamental, less the side lobes beyond the guard.
    assert float(xy8.outside) == pytest.approx(1 - 8 / np.pi**2 * 0.96, abs=0.02)
    assert xy8.crosstalk_curve.sel(power_frequency=3) == pytest.approx(
        float(xy8.crosstalk), rel=0.1
    )
    assert xy8.known_crosstalk_curve.sel(power_frequency=3) == pytest.approx(10 / 3, rel=0.1)
    assert table.power.sel(protocol="tilted lock") == xy8.power


@pytest.mark.parametrize("rabi, duration", [(0.5, 4), (1, 12)])
def test_a_rabi_limit_too_low_for_pulses(rabi, duration):
    with pytest.warns(qif.QIFWarning, match="protected QIF is left out"):
        table = compare(1, duration, max_rabi=rabi, longest=1)
    assert "CPMG" not in table.protocol and table.peak_rabi.max() <= rabi * (1 + 1e-9)
    power = table.power.to_series()
    assert 0.75 < power["tilted lock"] / (np.pi**2 / 8 * rabi**2) < 1
    assert power["QIF"] < power["strongest QIF"] and power["CPMG harmonic"] < 0.2


@pytest.mark.slow
@pytest.mark.parametrize("name", ["XY8", "refocused QIF"])
def test_the_first_commands_figures_hold_in_a_full_simulation_with_a_moving_bath(name):
    protocol = headline.MAKERS[name]()
    row, weak = headline.row_of(protocol), qif.nv.from_tesla(50e-9)
    noise = [qif.Spread(0, 0.02), *qif.nv.bath(t2_star=2, t2=100, t1=4000)]
    seconds = qif.averaging_time(protocol, qif.NarrowLine(weak / 2**0.5, 2), noise=noise)
    assert row.seconds == pytest.approx(seconds, rel=0.06)
    run = {"noise": noise, "phase": np.arange(4) * np.pi / 2, "trajectories": 64, "seed": 1}
    z = qif.scan(
        protocol, frequency=[2, row.figures.leak_frequency], amplitude=[0, weak, 10 * weak], **run
    ).z.mean("phase")
    assert (z[1, 0] - z[1, 2]) / (z[0, 0] - z[0, 1]) == pytest.approx(row.worst_error, rel=0.1)
