import copy
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import qutip_qif as qif
from qutip_qif import opx
from qutip_qif.opx import bringup
from qutip_qif.opx.interpreter import Interpreter
from qutip_qif.opx.starter import KINDS


def fetched(run, bench, **options):
    opx.script(run.program, run.config)  # the SDK's own validation
    return run.fetch(bench.execute(run), progress=False, **options)


def found_by(step, bench):
    return step.fit(fetched(step, bench))


def agrees(found, **truth):
    return all(abs(found[name] - value) < 4 * found.errors[name] for name, value in truth.items())


def photodiode():
    config = opx.starter_config()
    config["integration_weights"] = {"ones": {"cosine": [(1.0, 300)], "sine": [(0.0, 300)]}}
    config["pulses"]["readout_pulse"]["integration_weights"] = {"flat": "ones"}
    return {"config": config, "setup": opx.Setup(integration="flat")}


@pytest.mark.study
def test_a_hidden_setup_is_brought_up_and_then_measures_what_scan_predicts():
    noise = [*qif.nv.bath(t2_star=2.5), qif.Relaxation(3000, 120)]
    hidden = {"resonance": 2883.4, "light_lag": 637, "gain": 118, "saturation": 0.2}
    bench = opx.VirtualSetup(**hidden, isotope="15N", noise=noise, seed=1)
    lab, found = {"config": opx.starter_config()}, {}
    for name in [
        "counts",
        "delay",
        "cw_odmr",
        "pulsed_odmr",
        "time_rabi",
        "power_rabi",
        "ramsey",
        "echo",
        "t1",
    ]:
        before = copy.deepcopy(lab)
        shots = {"counts": 1000, "cw_odmr": 10**4, "time_rabi": 10**8}.get(name, 2 * 10**6)
        found[name] = found_by(getattr(bringup, name)(**lab, shots=shots), bench)
        assert lab == before
        assert len(qif.plot.fit(found[name], figure=Figure()).axes) == 2
        lab = found[name].lab
    assert agrees(found["delay"], delay=637) and lab["setup"].isotope == "15N"
    assert agrees(found["ramsey"], resonance=2883.4, t2_star=2.5)
    assert agrees(found["echo"], t2=120, exponent=1) and agrees(found["t1"], t1=3000)

    lines = qif.Lines(2 * np.pi * np.array([-1.515, 1.515]))
    times = {"t2_star": found["ramsey"]["t2_star"], "t1": found["t1"]["t1"]}
    drive = qif.detector(1, 4, max_rabi=12, noise=[lines, *qif.nv.bath(**times)])
    tone = {"frequency": np.linspace(0.2, 3.4, 17), "amplitude": 0.8, "phase": [0, np.pi / 2]}
    run = opx.experiment(drive, **lab, **tone, signal_gain=10, shots=10**8)
    data = fetched(run, bench, contrast=found["time_rabi"]["contrast"])
    expected = qif.scan(drive, **tone, noise=[lines, *noise]).z
    assert expected.min() < 0.5
    # Most of this difference is the lab's π pulse, which is off both hyperfine lines.
    assert_allclose(data.z, expected, atol=0.04)
    assert_allclose(data.z, run.predict(noise=[lines, *noise], contrast=0.28).z, atol=0.012)


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_config_is_tuned_and_calibrated(kind):
    bench = opx.VirtualSetup(resonance=2858.2, light_lag=330, gain=90, seed=2)
    found = found_by(bringup.delay(opx.starter_config(kind), longest=800), bench)
    assert agrees(found, delay=330 + 141 * (kind == "mw-fem"))
    found = found_by(bringup.cw_odmr(**found.lab, span=40, points=41), bench)
    assert agrees(found, resonance=2858.2)
    left = qif.Lines([2 * np.pi * (2858.2 - found["resonance"])])
    found = found_by(
        bringup.time_rabi(**found.lab, times=np.arange(2, 30) / 100, shots=10**7), bench
    )
    assert agrees(found, rabi=9, contrast=0.4 * 4 / 3 * (1 - np.exp(-0.75)))
    turns = {angle: qif.pulse(angle, duration=0.1) for angle in (0.1, 1, 2, 3)}
    for readout in "xz":
        run = opx.experiment(turns, **found.lab, shots=2 * 10**9, readout=readout)
        data = fetched(run, bench, contrast=0.2814)
        assert_allclose(data[readout], run.predict(noise=left)[readout], atol=0.02)
    assert_allclose(data.z, np.cos(list(turns)), atol=0.04)


@pytest.mark.parametrize("isotope", [None, "14N", "15N"])
def test_pulsed_odmr_counts_the_lines(isotope):
    bench = opx.VirtualSetup(resonance=2870.9, gain=120, isotope=isotope, seed=3)
    found = found_by(bringup.pulsed_odmr(opx.starter_config(), points=61, shots=10**7), bench)
    assert found.setup.isotope == isotope and agrees(found, resonance=2870.9)
    entries = found.config["mixers"]["mixer_NV"]
    assert entries[1]["intermediate_frequency"] == pytest.approx(40.9e6, abs=2e4)


def test_the_table_makes_a_saturating_amplifier_linear():
    bench = opx.VirtualSetup(saturation=0.12, seed=4)
    found = found_by(bringup.power_rabi(opx.starter_config(), shots=10**7), bench)
    volts, rabi = found.setup.calibration
    assert_allclose(rabi, 156.25 * 0.12 * np.tanh(np.array(volts) / 0.12), rtol=2e-3)
    drive = qif.cp(3, 1.0, pi_duration=0.072, shape="cosine")
    corrected, plain = (
        fetched(opx.experiment(drive, **lab, shots=2 * 10**9), bench, contrast=0.2814).z
        for lab in (found.lab, {"config": opx.starter_config()})
    )
    assert corrected == pytest.approx(1, abs=0.005) and plain < 0.8
    again = found_by(bringup.time_rabi(**found.lab, shots=10**7), replace(bench, gain=140))
    assert_allclose(again.setup.calibration[1], np.array(rabi) * 140 / 156.25, rtol=3e-3)
    assert again.config["waveforms"].keys() == found.config["waveforms"].keys()


def test_a_photodiode_gives_the_same_answers_with_honest_errors():
    bench = opx.VirtualSetup(light_lag=400, background=0.03, seed=5)
    found = found_by(bringup.counts(**photodiode()), bench)
    assert agrees(found, light=0.1, dark=0.03) and found.setup.dark == found["dark"]
    found = found_by(bringup.delay(**found.lab, longest=600), bench)
    assert found["delay"] == pytest.approx(400, abs=1)
    scales = np.linspace(0, 1.9, 200)
    run = opx.experiment(qif.pulse(2), **found.lab, drive_scale=scales, shots=1000)
    data = fetched(run, bench, contrast=0.2814)
    assert np.std((data.z - np.cos(2 * scales)) / data.z_error) == pytest.approx(1, abs=0.15)


def test_ramsey_fringes_refine_the_resonance():
    bench = opx.VirtualSetup(resonance=2869.6, noise=qif.nv.bath(t2_star=1), seed=6)
    step = bringup.ramsey(opx.starter_config(), times=np.arange(1, 41) / 20, shots=10**7)
    assert agrees(found_by(step, bench), resonance=2869.6, t2_star=1)


@pytest.mark.filterwarnings("ignore::qutip_qif.QIFWarning")
@pytest.mark.parametrize(
    "step, options, hidden, message",
    [
        (bringup.counts, {}, {"rate": 0, "background": 0.01}, "no light"),
        (bringup.delay, {"longest": 400}, {"light_lag": 900}, "raise longest"),
        (bringup.cw_odmr, {"points": 31}, {"resonance": 2500}, "no resonance"),
        (bringup.cw_odmr, {"points": 31}, {"resonance": 2899.9, "rate": 10}, "end of the sweep"),
        (bringup.time_rabi, {}, {"gain": 0}, "no Rabi"),
        (bringup.time_rabi, {}, {"rate": 0}, "no light"),
        (bringup.t1, {}, {}, "no decay"),
    ],
)
def test_what_the_data_do_not_show_is_not_written(step, options, hidden, message):
    with pytest.raises(ValueError, match=message):
        found_by(step(opx.starter_config(), **options), opx.VirtualSetup(**hidden, seed=7))


def test_a_step_fits_only_its_own_data():
    one, other = (bringup.cw_odmr(opx.starter_config(), span=s, points=21) for s in (20, 30))
    with pytest.raises(ValueError, match="what this step"):
        other.fit(fetched(one, opx.VirtualSetup()))


def test_random_phases_are_played_in_turn_and_average_as_scan_does():
    train, sweep = qif.random_xy8(16, 4.0), {"drive_scale": [0, 0.7, 0.85], "detuning": 30}
    run = opx.experiment(
        {"a": train, "b": qif.xy8(16, 4.0)}, opx.starter_config(), **sweep, shots=2 * 10**9
    )
    data = fetched(run, opx.VirtualSetup(rate=50, seed=8), contrast=0.2814)
    assert_allclose(data.z, run.predict(contrast=0.2814).z, atol=2e-3)
    assert abs(data.z.diff("protocol")).max() > 0.05
    played = Interpreter(run.program, run.config, run.cycle + 1).played
    firsts = [p.operation.partition("_")[0] for p in played if p.operation.startswith("qif")]
    changes = [a for a, b in zip(firsts, [None, *firsts]) if a != b and a != f"qif{run.cycle}"]
    assert changes == [f"qif{i % run.cycle}" for i in range(run.cycle + 1)]


@pytest.mark.parametrize("isotope, resonance", [("15N", 2876.8), ("14N", 2877.2), ("15N", 2863.3)])
def test_one_hyperfine_line_at_the_edge_is_not_taken_for_the_resonance(isotope, resonance):
    bench = opx.VirtualSetup(resonance=resonance, isotope=isotope, seed=1)
    with pytest.warns(qif.QIFWarning, match="about as well"):
        found_by(bringup.pulsed_odmr(opx.starter_config()), bench)
    with pytest.raises(ValueError, match="end of the sweep"):
        found_by(bringup.pulsed_odmr(opx.starter_config(), setup=opx.Setup(isotope=isotope)), bench)


def test_times_that_would_alias_the_rabi_frequency_are_refused():
    with pytest.raises(ValueError, match="period is 64 ns"):
        bringup.time_rabi(opx.starter_config(), times=0.04 * np.arange(1, 51))


@pytest.mark.filterwarnings("ignore::qutip_qif.QIFWarning")
@pytest.mark.parametrize("hidden", [{"resonance": 2872}, {"isotope": "15N"}])
def test_a_detuning_is_not_taken_for_compression(hidden):
    with pytest.raises(ValueError, match="off resonance"):
        found_by(bringup.power_rabi(opx.starter_config()), opx.VirtualSetup(**hidden, seed=1))


@pytest.mark.slow
@pytest.mark.parametrize("resonance", [2861, 2885.5])
def test_mirrored_ramsey_fringes_are_refused(resonance):
    bench = opx.VirtualSetup(resonance=resonance, noise=qif.nv.bath(t2_star=2), seed=1)
    with pytest.raises(ValueError, match="fringes are at -"):
        found_by(bringup.ramsey(opx.starter_config()), bench)
