"""From the bring-up to the paper's figures and to a spectrum, on the virtual setup."""

from dataclasses import replace

import numpy as np
import pytest
import xarray
from common import DRIVE
from numpy.testing import assert_allclose

import qutip_qif as qif
from qutip_qif import opx
from qutip_qif.opx import bringup

CONTRAST = 0.4 * 4 / 3 * (1 - np.exp(-0.75))  # of the virtual setup, in a window of 300 ns


def fetched(run, bench, **options):
    return run.fetch(bench.execute(run), progress=False, **options)


def found_by(step, bench):
    return step.fit(fetched(step, bench))


def pulls(data, expected, name="z"):
    return ((data[name] - expected) / data[f"{name}_error"]).values


@pytest.mark.parametrize("gain, delay, before", [(7, 130, 0), (-25, -640, 200)])
def test_the_tone_is_calibrated_and_then_has_the_phase_of_scan(gain, delay, before):
    bench = opx.VirtualSetup(signal_gain=gain, signal_delay=delay, seed=1)
    step = bringup.tone(opx.starter_config(), setup=opx.Setup(signal_delay=before), shots=10**7)
    found = found_by(step, bench)
    assert abs(found["signal_gain"] - gain) < 4 * found.errors["signal_gain"] < 0.02 * abs(gain)
    assert abs(found["signal_delay"] - delay) < 4 * found.errors["signal_delay"] < 3
    tone = {"frequency": 1.35, "amplitude": 0.5, "phase": [0, 1, 2]}
    run = opx.experiment(DRIVE, **found.lab, **tone, readout="x", references=2, shots=10**9)
    assert_allclose(fetched(run, bench).x, qif.scan(DRIVE, **tone).x, atol=0.01)


@pytest.mark.parametrize(
    "gain, delay, message",
    [(0, 0, "no response"), (0.5, 0, "too little"), (10, 1100, "raise longest")],
)
def test_a_tone_that_the_data_do_not_fix_is_not_written(gain, delay, message):
    with pytest.raises(ValueError, match=message):
        found_by(
            bringup.tone(opx.starter_config()),
            opx.VirtualSetup(signal_gain=gain, signal_delay=delay, seed=1),
        )


def test_a_sweep_of_the_drive_behind_a_saturating_amplifier_is_predicted():
    volts = np.linspace(0.01, 0.2, 20)
    setup = opx.Setup(calibration=(volts, 156.25 * 0.3 * np.tanh(volts / 0.3)))
    config, scales = opx.starter_config(), [0, 0.6, 1, 1.4]
    config["waveforms"]["x180"]["sample"] = 0.3 * np.arctanh(1 / 3)
    train = qif.cp(4, 1.0)
    with pytest.warns(qif.QIFWarning, match="compresses"):
        run = opx.experiment(train, config, setup=setup, drive_scale=scales, shots=10**9)
    data = fetched(run, opx.VirtualSetup(saturation=0.3, seed=1), contrast=CONTRAST)
    assert np.abs(pulls(data, run.predict().z)).max() < 4
    assert abs(data.z - qif.scan(train, drive_scale=scales).z).max() > 0.1
    with pytest.raises(ValueError, match="calibration ends at 0.2 V"):
        opx.experiment(train, config, setup=setup, drive_scale=[1, 1.99])


def test_tuples_label_protocols_through_checkpoints_and_sums():
    trains = {(f"n{n}", t): qif.cpmg(n, t) for n in (2, 4) for t in (1.0, 2.5)}
    run, bench = (
        opx.experiment(trains, opx.starter_config(), references=1),
        opx.VirtualSetup(seed=1),
    )
    job = bench.execute(run)
    for _ in range(2):  # the job replaces its own checkpoint
        data = run.fetch(job, progress=False, checkpoint="run.nc")
    stored = xarray.load_dataset("run.nc")
    assert opx.arguments_of(stored)["protocols"] == trains
    total = opx.combine([stored, fetched(run, bench)])
    assert total.z.unstack().shape == (2, 2) and total.shots == 2 * run.shots
    assert data.z.sel(protocol=("n4", 1.0)) == data.z[2]
    assert (
        list(opx.arguments_of(data.unstack().sel(protocol_1=1.0))["protocols"]) == list(trains)[::2]
    )
    data.unstack().to_netcdf("unstacked.nc")


def test_durations_that_do_not_fit_together_are_divided():
    drives = {t: qif.synthesize(qif.bandpass(8, 1 / t, t)) for t in (4.0, 5.0, 6.0, 7.0)}
    options = {"memory": 12_000, "steps": [1]}
    with pytest.raises(ValueError, match="4 experiments of at most 1 each"):
        opx.experiment(drives, opx.starter_config(), **options)
    with pytest.raises(ValueError, match="^the protocol does not fit"):
        opx.experiment(drives, opx.starter_config(), **options | {"memory": 6500})


@pytest.mark.slow
def test_a_refocused_qif_of_100_us_plays_and_is_refused_at_too_coarse_a_step():
    drive = qif.refocus(qif.strongest(2.0, 100.0, leak_db=-26), max_rabi=15.625)
    tone = {"frequency": [1.99, 1.995, 2, 2.005, 6], "amplitude": 0.02}
    run = opx.experiment(drive, opx.starter_config(), **tone, signal_gain=0.2, shots=10**9)
    assert run.exports[0].error < 1e-3
    data = fetched(run, opx.VirtualSetup(signal_gain=0.2, seed=1), contrast=CONTRAST)
    assert np.abs(pulls(data, qif.scan(drive, **tone).z)).max() < 4 and data.z.min() < 0.6
    with pytest.raises(ValueError, match="echoes are blurred"):
        opx.export(drive, opx.starter_config(), steps=[80], tolerance=0.02)  # as for one of 5 ms


def test_references_measure_the_contrast_through_a_drift():
    turns = {angle: qif.pulse(angle) for angle in (0.5, 1.5, 2.5)}
    run = opx.experiment(turns, opx.starter_config(), detuning=[0, 9], references=2, shots=10**9)
    runs = [
        fetched(run, opx.VirtualSetup(contrast=contrast, rate=rate, seed=1))
        for contrast, rate in [(0.4, 0.1), (0.2, 0.06)]
    ]
    assert abs(runs[0].full_contrast - CONTRAST) < 4 * runs[0].full_contrast_error < 1e-3
    total = opx.combine(runs)
    assert_allclose(total.z.sel(detuning=0), np.cos(list(turns)), atol=0.005)
    assert_allclose(runs[1].z, run.predict(contrast=CONTRAST / 2).z, atol=0.012)
    assert 0 < total.z.scale_error < runs[1].z.scale_error


def test_references_that_show_no_contrast_yet_end_nothing():
    run = opx.experiment(DRIVE, opx.starter_config(), references=1, shots=3)
    data = fetched(run, opx.VirtualSetup(rate=0, seed=1))
    assert data.ended == "complete" and np.isnan(data.z)


def test_the_contrast_passes_on_with_its_error():
    bench = opx.VirtualSetup(seed=1)
    found = found_by(bringup.time_rabi(opx.starter_config()), bench)
    run = opx.experiment(qif.pulse(1), **found.lab)
    contrast, error = float(found["contrast"]), found.errors["contrast"]
    relative = pytest.approx(error / (contrast * (1 - contrast / 2)))
    assert fetched(run, bench).z.scale_error == relative
    assert fetched(run, bench, contrast=contrast, contrast_error=error).z.scale_error == relative
    assert opx.combine([fetched(run, bench), fetched(run, bench)]).z.scale_error == relative
    assert found_by(bringup.delay(**found.lab, longest=200), bench).setup.contrast is None


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the error of .* that all the values share")
@pytest.mark.parametrize("references", [0, 2])
def test_the_errors_of_a_spectrum_cover_the_truth_from_the_bring_up_on(references):
    bank, level, found_pulls = qif.filter_bank(1, 2, 6.0, spacing=0.5), 0.2, []
    step = bringup.time_rabi(opx.starter_config(), times=np.arange(2, 30) / 100)
    for seed in range(3):  # benchmarks/spectroscopy.py runs many more
        bench = opx.VirtualSetup(seed=seed)
        run = opx.experiment(bank, **found_by(step, bench).lab, shots=10**7, references=references)
        data = fetched(run, replace(bench, noise=qif.White(level), seed=100 + seed))
        spectrum = qif.reconstruct_spectrum(bank, data.z, data.z_error)
        found_pulls.append((spectrum.values - level) / spectrum.errors)
    assert 0.3 < np.abs(found_pulls).max() < 3
