"""Detectors, gates and requests: where a real controller is less kind than a simple model."""

import ast
import re
import threading
import time
import warnings
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest
import qm
import xarray
from common import DRIVE
from numpy.testing import assert_allclose
from qm import qua
from qualang_tools.results import fetching_tool
from service import Job
from walker import Walker

import qutip_qif as qif
from qutip_qif import opx
from qutip_qif.opx import bringup, following
from qutip_qif.opx.starter import KINDS

CONTRAST = 0.4 * 4 / 3 * (1 - np.exp(-0.75))  # of the virtual setup, in a window of 300 ns
COUNTS = [0.03, 0.021]


def fetched(run, bench, **options):
    return run.fetch(bench.execute(run), progress=False, **options)


def found_by(step, bench):
    return step.fit(fetched(step, bench))


def detector(ns=300, weights=None):
    config = opx.starter_config()
    config["pulses"]["readout_pulse"]["length"] = ns
    config["pulses"]["laser_pulse"]["length"] = ns + 2700
    if weights is None:
        return {"config": config}
    config["integration_weights"] = {"w": {"cosine": weights, "sine": [(0.0, ns)]}}
    config["pulses"]["readout_pulse"]["integration_weights"] = {"flat": "w"}
    return {"config": config, "setup": opx.Setup(integration="flat")}


def with_both_inputs(thresholds):
    config = opx.starter_config()
    config["controllers"]["con1"]["digital_inputs"] = {
        2: {"polarity": "RISING", "deadtime": 8, "threshold": 1.2}
    }
    config["elements"]["SPCM1"]["digitalOutputs"] = {"out1": ("con1", 2)}
    if not thresholds:
        del config["elements"]["SPCM1"]["timeTaggingParameters"]
    return config


@pytest.mark.parametrize(
    "thresholds, given, kind",
    [(False, None, "digital"), (True, "digital", "digital"), (True, "analog", "analog")],
)
def test_a_counter_with_both_inputs_tags_on_the_one_with_the_photons(thresholds, given, kind):
    run = opx.experiment(DRIVE, with_both_inputs(thresholds), setup=opx.Setup(counter_kind=given))
    assert set(re.findall(r"time_tagging\.(\w+)", opx.script(run.program, run.config))) == {kind}


def test_a_counter_that_could_use_either_input_names_the_choice():
    with pytest.warns(qif.QIFWarning, match="counter_kind"):
        opx.experiment(DRIVE, with_both_inputs(thresholds=True))


@pytest.mark.parametrize("weights", [[(1.0, 300)], [(-1.0, 300)], [(0.25, 300)], [-2.0] * 75])
def test_a_photodiode_is_read_in_volts_whatever_its_weights(weights):
    bench = opx.VirtualSetup(light_lag=400, rate=0.2, background=0.03, seed=1)
    step = bringup.counts(**detector(weights=weights))
    job = bench.execute(step)
    assert np.sign(job.results["counts"].mean()) == -np.sign(np.ravel(weights)[0])
    found = step.fit(step.fetch(job, progress=False))
    assert (found["light"], found["dark"]) == pytest.approx((0.2, 0.03), abs=1e-3)
    assert found.setup.polarity == -1
    found = found_by(bringup.delay(**found.lab, longest=600), bench)
    assert found["delay"] == pytest.approx(400, abs=1)
    data = fetched(opx.experiment(qif.pulse(1), **found.lab), bench, contrast=CONTRAST)
    assert data.z == pytest.approx(np.cos(1), abs=0.01)


@pytest.mark.parametrize("weight, dark", [(1.0, -0.2), (-4.0, 0.8)])
def test_a_dark_level_with_no_polarity_is_as_the_converter_reads_it(weight, dark):
    lab = detector(weights=[(weight, 300)]) | {"setup": opx.Setup(integration="flat", dark=dark)}
    run = opx.experiment(qif.pulse(1), **lab)
    data = fetched(run, opx.VirtualSetup(background=0.2, seed=1), contrast=CONTRAST)
    assert data.z == pytest.approx(np.cos(1), abs=0.01)


def test_the_rehearsal_follows_the_shape_of_the_weights():
    early, late = [(1.0, 300), (0.0, 1700)], [(0.0, 1700), (1.0, 300)]
    runs = (opx.experiment(qif.idle(1), **detector(2000, each)) for each in (early, late))
    first, last = (fetched(run, opx.VirtualSetup(seed=1), contrast=CONTRAST).z for run in runs)
    assert (first, last) == pytest.approx((1, 0), abs=0.02)


def test_a_converter_that_does_not_invert_is_found_too():
    step = bringup.counts(**detector(weights=[(1.0, 300)]))
    job = opx.VirtualSetup(seed=1).execute(step)
    for name in "counts", "flipped_counts":  # with an offset that outweighs the light
        job.results[name] = -job.results[name] - 0.3 * step.optics.windows * 300 / 4096
    found = step.fit(step.fetch(job, progress=False))
    assert found.setup.polarity == 1
    assert (found["light"], found["dark"]) == pytest.approx((0.1, -0.3), abs=1e-3)


def test_an_integral_that_can_wrap_is_announced_and_wraps_in_the_rehearsal():
    with pytest.warns(qif.QIFWarning, match="wraps around above 0.328 V"):
        step = bringup.counts(**detector(100_000, [(1.0, 100_000)]))
    job = opx.VirtualSetup(rate=0.4, seed=1).execute(step)
    assert_allclose(job.results["counts"], 16 - 0.4 * 100_000 / 4096, atol=0.1)


@pytest.mark.parametrize("lab, rate", [(detector(), 500), (detector(weights=[(1.0, 300)]), 0.7)])
def test_a_detector_at_the_end_of_its_range_is_noticed(lab, rate):
    step = bringup.counts(**lab)
    with pytest.warns(qif.QIFWarning, match="cut off"):
        data = fetched(step, opx.VirtualSetup(rate=rate, seed=1))
    assert data.signal.mean() / (64 if rate > 1 else 1) == pytest.approx(
        100 if rate > 1 else 0.5, 2e-3
    )
    with pytest.raises(ValueError, match="nothing was written"):
        step.fit(data)


def test_a_long_readout_has_room_for_its_photons():
    found = found_by(bringup.counts(**detector(20_000)), opx.VirtualSetup(rate=10, seed=1))
    assert found["light"] == pytest.approx(10, rel=2e-3)


def test_tagging_needs_its_time_of_flight():
    found = found_by(bringup.delay(opx.starter_config()), opx.VirtualSetup(light_lag=0, seed=1))
    assert found.config["elements"]["SPCM1"]["time_of_flight"] == 36
    found.config["elements"]["SPCM1"]["time_of_flight"] = 28
    with pytest.warns(qif.QIFWarning, match="at least 36 ns"):
        run = opx.experiment(DRIVE, found.config)
    with pytest.raises(ValueError, match="36 ns"):
        opx.VirtualSetup().execute(run)


@pytest.mark.parametrize(
    "delays, lag, advice",
    [
        ((57,), 0, None),
        ((87,), 0, 57),
        ((136, 57), 0, None),
        ((136,), 0, 57),
        ((57, 57), 0, 136),
    ],
)
def test_a_triggered_octave_is_advised_its_own_delay(delays, lag, advice):
    config = opx.starter_config("octave")
    config["octaves"]["octave1"]["RF_outputs"][1]["output_mode"] = "triggered"
    config["controllers"]["con1"]["digital_outputs"] |= {2: {}, 3: {}}
    config["elements"]["NV"]["digitalInputs"] = {
        f"gate{i}": {"port": ("con1", 2 + i), "delay": ns, "buffer": 15}
        for i, ns in enumerate(delays)
    }
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", qif.QIFWarning)
        opx.export(DRIVE, config, gate_lag=lag)
    told = re.findall(r"delay to (\d+)", " ".join(str(each.message) for each in caught))
    assert told == ([str(advice)] if advice else [])


def test_an_octaves_trigger_is_told_from_a_switch_by_its_name():
    config = opx.starter_config("octave")
    config["octaves"]["octave1"]["RF_outputs"][1]["output_mode"] = "triggered"
    config["controllers"]["con1"]["digital_outputs"] |= {2: {}, 3: {}}
    routes = {"mw_switch": {"port": ("con1", 2)}, "octave_trigger": {"port": ("con1", 3)}}
    config["elements"]["NV"]["digitalInputs"] = routes
    with pytest.warns(qif.QIFWarning) as caught:
        opx.export(DRIVE, config)
    told = [
        re.search(r"gate '(\w+)'.*delay to (\d+)", str(each.message)).groups() for each in caught
    ]
    assert told == [("mw_switch", "136"), ("octave_trigger", "57")]


@pytest.mark.parametrize("longest", [400, 4000])
def test_a_laser_with_a_soft_edge_is_never_resized(longest):
    config = opx.starter_config()
    config["controllers"]["con1"]["analog_outputs"][4] = {"offset": 0.0}
    config["elements"]["AOM1"] |= {
        "singleInput": {"port": ("con1", 4)},
        "intermediate_frequency": 8e7,
    }
    samples = 0.3 * np.minimum(np.arange(3000) / 20, 1)
    config["waveforms"]["soft"] = {"type": "arbitrary", "samples": samples.tolist()}
    config["pulses"]["laser_pulse"]["waveforms"] = {"single": "soft"}
    for step in bringup.delay(config, longest=longest, window=100), bringup.counts(config):
        lit = [p for p in Walker(step.program, step.config, sweeps=1).played if p.element == "AOM1"]
        assert all(p.length == 3000 or p.samples.tolist() == [0.3] for p in lit) and len(lit) > 1


def test_a_port_at_two_gigasamples_stretches_nothing():
    family = {t: qif.stretch(DRIVE, t) for t in (1.0, 4.0, 5.0)}
    run = opx.experiment(family, opx.starter_config("lf-fem", rate=2000))
    assert all(each.samples > 1000 and each.error < 1e-3 for each in run.exports)
    with qua.program() as program:
        qua.play("qif0", "NV", duration=2000)
    with pytest.warns(qif.QIFWarning, match="2 GS/s"):
        opx.validate(run.config, program)


def test_pulses_beside_a_long_drive_keep_their_area_at_two_gigasamples():
    half = qif.pulse(np.pi / 2, duration=0.0163)
    protocol = qif.concatenate([half, qif.synthesize(qif.bandpass(1.0, 0.025, 40.0)), half])
    assert opx.export(protocol, opx.starter_config("lf-fem", rate=2000)).error < 2e-3


@pytest.mark.parametrize("kind", KINDS)
def test_a_config_from_the_sdks_own_script_is_taken(kind):
    run = opx.experiment(qif.hahn(1.0), opx.starter_config(kind))
    opx.script(run.program, run.config)  # which sets the SDK's capabilities
    tree = ast.parse(qm.generate_qua_script(run.program, run.config))
    (written,) = (n for n in tree.body if isinstance(n, ast.Assign) and n.targets[0].id == "config")
    config = eval(ast.unparse(written.value))  # it has sums of lists
    again = opx.experiment(qif.hahn(1.0), config, name="again")
    assert [e[:4] for e in again.events()] == [e[:4] for e in run.events()]
    opx.validate(config)


def test_a_pi_pulse_at_the_top_of_the_range_matters_only_if_it_is_played():
    config = opx.starter_config()
    config["waveforms"]["x180"]["sample"], config["waveforms"]["-y90"]["sample"] = 0.5, -0.25
    with pytest.warns(qif.QIFWarning, match="not played"):
        assert opx.export(DRIVE, config).error < 1e-4
        opx.experiment(DRIVE, config, readout="x")
    with pytest.raises(ValueError, match="0.4999847 V"):
        opx.experiment(DRIVE, config)


class Stalling(Job):
    """One kind of request hangs at some of its calls, until the test is over."""

    def __init__(self, request, calls):
        super().__init__(COUNTS, 100, pace=20)
        self.over, self.asked, answer = threading.Event(), 0, getattr(self, request)

        def hang(*arguments):
            self.asked += 1
            if self.asked in calls:
                self.over.wait(60)
                raise ConnectionError("dropped")
            return answer(*arguments)

        setattr(self, request, hang)


@pytest.mark.parametrize(
    "request_, call",
    [("get_job_result_schema", 1), ("get_job_state", 2), ("get_job_named_result", 4)],
)
def test_a_request_that_hangs_is_given_up_and_tried_again(request_, call, monkeypatch):
    monkeypatch.setattr(following, "_LONGEST_WAIT", 1.5)
    job, run = Stalling(request_, [call]), opx.experiment(DRIVE, opx.starter_config(), shots=100)
    began = time.monotonic()
    try:
        assert run.fetch(job, progress=False, interval=0).ended == "complete"
    finally:
        job.over.set()
    assert job.asked > call and time.monotonic() < began + 50


def test_the_timeout_holds_while_every_request_hangs():
    job = Stalling("get_job_named_result", range(4, 1000))
    run = opx.experiment(DRIVE, opx.starter_config(), shots=100)
    with pytest.warns(qif.QIFWarning, match="did not answer"):
        assert run.fetch(job, progress=False, interval=0, timeout=3).shots == 20
    job.over.set()


def test_any_failure_of_a_checkpoint_is_a_warning(monkeypatch):
    monkeypatch.setattr(
        xarray.Dataset, "to_netcdf", mock.Mock(side_effect=RuntimeError("HDF error"))
    )
    run = opx.experiment(DRIVE, opx.starter_config(), shots=100)
    with pytest.warns(qif.QIFWarning, match="HDF error"):
        assert run.fetch(Job(COUNTS, 100), progress=False, checkpoint="run.nc").shots == 100


@pytest.mark.parametrize("owner", ["job", "machine"])
def test_tracking_sets_io1_where_the_controller_keeps_it(owner):
    run = opx.experiment(DRIVE, opx.starter_config(), pause_every=10, tracking=1)
    served = []
    stream = SimpleNamespace(count_so_far=served.__len__, fetch=lambda *_, **__: np.full(3, 1.92))
    job = SimpleNamespace(result_handles={"tracking": stream}, is_paused=lambda: True, resume=int)
    machine = SimpleNamespace()
    {"job": job, "machine": machine}[owner].set_io1_value = served.append
    assert run.brightness(job, machine) == pytest.approx(0.1)


def built_with(method, replacement):
    with qua.program():
        kind = type((getattr(qua, "declare_output_stream", None) or qua.declare_stream)())
    owner = next(each for each in kind.__mro__ if method in vars(each))
    with mock.patch.object(owner, method, replacement(getattr(owner, method))):
        return opx.experiment(
            qif.pulse(3), opx.starter_config(), drive_scale=[0, 0.5, 1], shots=10**9
        )


def test_the_rehearsal_follows_the_stream_processing():
    bench = opx.VirtualSetup(seed=1)
    right = bench.execute(built_with("buffer", lambda own: own)).results["counts"]
    assert np.ptp(right) > 0.007
    sliding = built_with("buffer", lambda own: lambda self, size: own(self, size + 1))
    assert_allclose(bench.execute(sliding).results["counts"], [right.mean()] * 4, rtol=2e-3)
    twice = built_with("buffer", lambda own: lambda self, size: own(self, 2 * size))
    assert_allclose(bench.execute(twice).results["counts"], np.tile(right, 2), rtol=2e-3)
    single = bench.execute(built_with("average", lambda own: lambda self: self)).results["counts"]
    assert np.array_equal(single, single.round())


@pytest.mark.parametrize("mode", ["live", "wait_for_all"])
def test_qualang_tools_reads_a_virtual_job(mode):
    run = opx.experiment(DRIVE, opx.starter_config(), detuning=[0, 1])
    job = opx.VirtualSetup(seed=1).execute(run)
    counts, last = fetching_tool(job, ["counts", "iteration"], mode=mode).fetch_all()
    assert last == run.shots - 1 and np.array_equal(counts, run.fetch(job, progress=False).counts)
