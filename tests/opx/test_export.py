import contextlib
import copy
import json
from pathlib import Path

import numpy as np
import pytest
from common import DRIVE, KERNEL, final, protection_figures, vector
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from qm import QuantumMachinesManager, generate_qua_script, qua
from qm.api.models.capabilities import QopCaps
from walker import Walker, final_z

import qutip_qif as qif
from qutip_qif import opx
from qutip_qif.opx import sdk

CONFIGS = [{"kind": kind} for kind in ("mixer", "octave", "lf-fem", "lf-fem-octave", "mw-fem")]
CONFIGS += [{"kind": "lf-fem", "rate": 2000}, {"kind": "lf-fem", "amplified": True}]
LONG = qif.synthesize(qif.bandpass(1.0, 0.25, 2700.0))
TILTED = qif.from_invariant(
    lambda t: np.pi - 0.9 * np.sin(np.pi * t / 4) ** 2,
    lambda t: -np.pi / 2 + 0.8 * np.sin(np.pi * t / 4),
    4.0,
)


def program_of(pulses, *after):
    with qua.program() as program:
        pulses.play()
        for operation in after:
            qua.play(operation, "NV")
    return program


@pytest.mark.parametrize("options", CONFIGS, ids=str)
def test_every_element_kind_validates_and_serialises(options):
    config = opx.starter_config(**options)
    before = copy.deepcopy(config)
    protocols = {
        "qif": DRIVE,
        "z": TILTED,
        "xy8": qif.xy8(32, 4.0),
        "long": qif.synthesize(qif.bandpass(1, 0.25, 80)),
    }
    run = opx.experiment(
        protocols, config, frequency=[1, 2], amplitude=0.5, signal_gain=10, readout="x"
    )
    assert config == before
    QuantumMachinesManager.set_capabilities_offline(
        QopCaps.get_all() if "fem" in options["kind"] else QopCaps.qop2_caps()
    )
    run.program.to_protobuf(run.config)
    for source in (
        generate_qua_script(run.program, run.config),
        opx.script(run.program, run.config),
    ):
        assert "SERIALIZATION" not in source
        exec(source, scope := {})
        assert scope["config"]["waveforms"].keys() == run.config["waveforms"].keys()
        scope["prog"].to_protobuf(scope["config"])
    assert max(pulses.error for pulses in run.exports) < 1e-3
    assert opx.export(DRIVE, config).step == 1000 / options.get("rate", 1000)


@pytest.mark.parametrize(
    ("protocol", "tone"),
    [
        (DRIVE, qif.Tone(1.35, 2)),
        (TILTED, qif.Tone(0.3, 0.7, 0.4)),
        (qif.protect(KERNEL, park=5), qif.Tone(1.35, 2)),
        (qif.xy8(32, 4.0), qif.Tone(4.0, 0.6)),
        (qif.udd(7, 3.333, shape="gaussian"), qif.Tone(1.0, 0.9, 1)),
        (qif.spin_lock(420 * 156.25 / 2**16, 30.003), qif.Tone(1.0, 0.1)),
        (LONG, qif.Tone(1.0, 1.5)),
    ],
    ids=["qif", "z field", "protected", "xy8", "udd", "lock", "2.7 ms"],
)
def test_an_independent_walk_plays_the_design(protocol, tone):
    pulses = opx.export(protocol, opx.starter_config())
    walker = Walker(program_of(pulses), pulses.config)
    length = walker.clock["NV"]

    def signal(t):
        return tone.amplitude * np.cos(
            2e-3 * np.pi * tone.frequency * (t - length / 2) + tone.phase
        )

    design = final(protocol, signal=tone)
    assert abs(design[2]) < 0.95
    assert final_z(walker.played, signal, 0, length) == pytest.approx(design[2], abs=1e-3)
    played = qif.scan(pulses.as_protocol(), **vars(tone))
    assert played.z == pytest.approx(design[2], abs=1e-3)
    assert pulses.error < 3e-3


def test_a_constant_that_the_converter_cannot_hold_is_warned_of():
    with pytest.warns(qif.QIFWarning, match="16-bit"):
        opx.export(qif.spin_lock(1.0, 300.0), opx.starter_config())


def test_the_frame_is_carried_on_to_later_pulses():
    t = np.linspace(0, 1, 11)
    ramp = qif.from_samples(t, [3 * t, 0 * t, 2 + 0 * t])
    pulses = opx.export(ramp, opx.starter_config())
    walker = Walker(program_of(pulses, "-y90"), pulses.config)
    assert final_z(walker.played, np.zeros_like, 0, 1032) == pytest.approx(final(ramp)[0], abs=1e-4)
    assert_allclose(vector(qif.scan(pulses.as_protocol())), final(ramp), atol=1e-4)


def test_long_drives_take_the_finest_step_that_fits():
    pulses = opx.export(LONG, opx.starter_config())
    assert (pulses.step, pulses.samples) == (44, 61365)  # 40 ns would take 67,500
    assert "44 ns" in pulses.report()
    assert opx.export(LONG, opx.starter_config(), steps=[4, 16, 32, 64]).step == 64
    with pytest.raises(ValueError, match="does not fit the 64,992 free samples"):
        opx.export(LONG, opx.starter_config(), steps=[4, 16, 32])
    with pytest.raises(ValueError, match=r"\(44 ns\).*the error is"):
        opx.export(qif.synthesize(qif.bandpass(10, 0.25, 2700.0)), opx.starter_config())


def test_a_coarse_block_at_the_end_keeps_the_protocol_centred():
    t = np.append(np.linspace(0, 10, 3), np.linspace(10.01, 20, 1000))
    drive = qif.from_samples(
        t, np.sin(2 * t) * (t > 10) * np.sin(np.pi * t / 10) ** 2, interpolation="linear"
    )
    pulses = opx.export(drive, opx.starter_config(), steps=[44])
    shift = (pulses.length / 1000 - 20) / 2
    assert shift > 0.016
    assert_allclose(pulses.as_protocol().fields(t + shift), drive.fields(t), atol=0.04)
    assert pulses.error < 1e-3


def test_long_trains_are_replayed_and_do_not_drift():
    train = qif.xy8(2000, 2700.00123)
    pulses = opx.export(train, opx.starter_config())
    assert pulses.samples < 10_000
    plays = Walker(program_of(pulses), pulses.config).played[1:-1]
    centres = [
        p.start
        + np.average(np.arange(p.length) + 0.5, weights=np.abs(p.samples) * np.ones(int(p.length)))
        for p in plays
    ]
    pad = (pulses.length - 1000 * train.duration) / 2
    assert_allclose(centres, 1000 * train.centers[1:-1] + pad, atol=0.04, rtol=0)


@given(
    st.integers(1, 12),
    st.floats(1.1, 3),
    st.floats(0.012, 0.045),
    st.sampled_from(["square", "cosine"]),
)
def test_any_train_keeps_the_rules_and_its_areas(n, duration, length, shape):
    train = qif.cpmg(n, duration, pi_duration=length, shape=shape)
    pulses = opx.export(train, opx.starter_config(), calibration=500)
    walker = Walker(program_of(pulses), pulses.config)
    assert 0 <= walker.clock["NV"] - 1000 * duration + 1e-6 < 4
    area = sum(p.samples.mean() * p.length for p in walker.played)
    assert area == pytest.approx(1j * n, abs=5e-4 * n)


def test_protected_qif_behaves_the_same_after_export():
    for drive in (qif.protect(KERNEL, park=5), qif.protect(KERNEL, max_rabi=15)):
        played = opx.export(drive, opx.starter_config()).as_protocol()
        fidelity, kept, false, z = protection_figures(played)
        assert (fidelity >= 0.9999, kept >= 0.9, false < 0.02, z >= 0.99) == (True,) * 4
        f = np.linspace(0, 20, 801)
        assert_allclose(
            qif.filter_function(played, f)[1], np.abs(KERNEL.transfer(f)) ** 2, atol=1e-3
        )


def test_calibration_from_a_shaped_x180_a_number_and_a_curve():
    config = opx.starter_config()
    config["waveforms"]["x180"] = {
        "type": "arbitrary",
        "samples": 0.2 * np.sin(np.pi * (np.arange(32) + 0.5) / 32) ** 2,
    }
    config["pulses"]["x180_pulse"]["digital_marker"] = "ON"
    for pulses in (opx.export(DRIVE, config), opx.export(DRIVE, config, calibration=156.25)):
        assert pulses.peak == pytest.approx(7.469 / (np.pi / 0.032) * 0.1, rel=3e-3)
        assert pulses.config["pulses"]["qif_pulse"]["digital_marker"] == "ON"
        assert type(pulses.config["waveforms"]["x180"]["samples"][0]) is float
    volts = np.linspace(0.02, 0.4, 20)
    pulses = opx.export(DRIVE, config, calibration=(volts, 1.5 * np.tanh(volts / 0.2)))
    samples = np.array(pulses.config["waveforms"]["qif_wf0"]["samples"])
    wanted = DRIVE.fields((np.arange(4000) + 0.5) / 1000)[0]
    assert_allclose(2 * np.pi * 1.5 * np.tanh(samples / 0.2), wanted, atol=3e-3)
    assert pulses.error < 1e-4
    with pytest.raises(ValueError, match="calibration ends at 0.8"):
        opx.export(DRIVE, config, calibration=(volts, 2 * volts))


def arbitrary(samples, length=400, **extra):
    def spoil(config):
        config["pulses"]["cw_pulse"]["length"] = length
        config["waveforms"]["cw"] = {"type": "arbitrary", "samples": samples} | extra

    return spoil


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (arbitrary([0.1] * 402, 402), "402 ns.*multiple of 4"),
        (arbitrary([0.1] * 12, 12), "12 ns"),
        (arbitrary([0.9] * 400), r"0\.9 V.*limit of 0\.5"),
        (arbitrary([0.1] * 399), "399 samples"),
        (arbitrary([0.1] * 70000, 70000, max_allowed_error=0), "70,007 samples.*65,000"),
        (arbitrary([0.1] * 400, sampling_rate=-1e9), "sampling_rate.*greater than 0"),
        (arbitrary(np.full(400, 0.1j)), "imaginary"),
        (arbitrary([np.nan] * 400), "finite"),
        (lambda c: c["waveforms"].pop("cw"), "no 'cw'"),
        (lambda c: c["pulses"].pop("cw_pulse"), "no 'cw_pulse'"),
    ],
)
def test_faults_that_the_sdk_lets_through_are_refused(spoil, message):
    config = opx.starter_config()
    spoil(config)
    with pytest.raises(ValueError, match=message):
        opx.validate(config)
    with pytest.raises(ValueError, match=message):
        opx.experiment(DRIVE, config, setup=opx.Setup(flip="cw"))
    # An export only calibrates from the pulse. It names the fault, and goes on where it can.
    with pytest.warns(qif.QIFWarning, match=message), contextlib.suppress(ValueError):
        opx.export(DRIVE, config, flip="cw")


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda c: c["elements"]["NV"]["operations"].pop("x180"), "give calibration"),
        (lambda c: c["elements"].pop("NV"), "no 'NV'"),
        (lambda c: c["elements"]["NV"].update(sticky={"analog": True}), "sticky"),
        (lambda c: c["pulses"]["cw_pulse"].update(length="1 us"), "pulses/cw_pulse/length"),
    ],
)
def test_configs_that_cannot_play_are_refused(spoil, message):
    spoil(config := opx.starter_config())
    with pytest.raises(ValueError, match=message):
        opx.export(DRIVE, config)


def test_the_ends_of_a_range_are_valid_and_what_is_not_played_only_warns():
    config = opx.starter_config("mw-fem")
    config["waveforms"]["cw"]["sample"] = 1.0
    del config["elements"]["RF"]["intermediate_frequency"]
    config["waveforms"]["signal"]["sample"] = -0.5
    opx.validate(config)
    arbitrary((0.1 * np.hanning(100_000)).tolist(), 100_000)(config)  # the compiler compresses it
    opx.export(DRIVE, config)
    config["waveforms"]["signal"]["sample"] = 0.5
    with pytest.warns(qif.QIFWarning, match="not played"):
        opx.export(DRIVE, config)


@pytest.mark.parametrize(
    ("statement", "message"),
    [
        (lambda: qua.play("nope", "NV"), "no 'nope'"),
        (lambda: qua.wait(3, "NV"), "3 cycles"),
        (lambda: qua.wait(30, "other"), "no 'other'"),
        (lambda: sdk.play("cw", "NV", 2.0), "scales a pulse by 2"),
    ],
)
def test_faults_in_programs_are_refused(statement, message):
    with qua.program() as program, qua.strict_timing_():
        statement()
    with pytest.raises(ValueError, match=message):
        opx.validate(opx.starter_config(), program)


def test_nothing_is_clipped_and_limits_follow_the_port():
    fast = qif.hahn(1.0, pi_duration=0.004)  # 0.8 V
    with pytest.raises(ValueError, match=r"125 MHz needs 0\.8 V.*0\.5 V.*below about 78"):
        opx.export(fast, opx.starter_config())
    for config in (opx.starter_config("lf-fem", amplified=True), opx.starter_config("mw-fem")):
        assert opx.export(fast, config).peak == pytest.approx(0.8, abs=1e-4)
    config = opx.starter_config()
    config["controllers"]["con1"]["analog_outputs"][2]["offset"] = -0.1
    config["mixers"]["mixer_NV"][0]["correction"] = [1.25, 0, 0, 1]
    with pytest.raises(ValueError, match=r"limit of 0\.32 V"):
        opx.export(qif.hahn(1.0, pi_duration=0.008), config)
    with qua.program(), pytest.raises(ValueError, match="a scale of 1.5"):
        opx.export(qif.hahn(1.0, pi_duration=0.008), opx.starter_config()).play(1.5)


def test_names_units_and_ideal_pulses():
    config = opx.export(DRIVE, opx.starter_config()).config
    for name, message in ("qif", "taken"), ("x180", "taken"), ('a"); print("', "letters"):
        with pytest.raises(ValueError, match=message):
            opx.export(DRIVE, config, name=name)
    with pytest.raises(ValueError, match="ideal pulses"):
        opx.export(qif.hahn(4, pi_duration=0), config)
    with pytest.raises(ValueError, match="rebuild it in µs"):
        opx.export(qif.hahn(4e-6, pi_duration=32e-9), config)
    assert opx.export(qif.idle(4), opx.starter_config()).schedule == ((None, 4000),)


def test_text_in_a_config_stays_text():
    config, odd = opx.starter_config(), 'a\\"\'\n"""; raise SystemExit #'
    config["waveforms"][odd] = {"type": "constant", "sample": 0.0}
    pulses = opx.export(DRIVE, config)
    exec(opx.script(program_of(pulses), pulses.config), scope := {})
    assert scope["config"] == pulses.config


@pytest.mark.parametrize("options", CONFIGS, ids=str)
def test_configs_come_back_from_json(options):
    config = opx.starter_config(**options)
    Path("config.json").write_text(json.dumps(config))
    assert opx.read_config("config.json") | {"digital_waveforms": 0} == config | {
        "digital_waveforms": 0
    }


@pytest.mark.parametrize("protocol", [TILTED, LONG])
def test_quam_pulse(protocol):
    from quam.components import BasicQuam, MWChannel, ports

    from qutip_qif.opx.quam import QIFPulse

    machine = BasicQuam()
    port = ports.MWFEMAnalogOutputPort("con1", 1, 1, band=1, upconverter_frequency=2.83e9)
    machine.channels["NV"] = channel = MWChannel(opx_output=port, intermediate_frequency=40e6)
    pulses = opx.export(protocol, machine.generate_config(), calibration=156.25)
    channel.operations["qif"] = QIFPulse.from_export(pulses)
    machine.save("state.json")
    machine = BasicQuam.load("state.json")
    with qua.program() as program:
        machine.channels["NV"].operations["qif"].play()
    opx.script(program, config := machine.generate_config())
    ours, theirs = Walker(program, config), Walker(program_of(pulses), pulses.config)
    assert (ours.played[0].samples == theirs.played[0].samples).all()
    assert (ours.clock["NV"], ours.frame["NV"]) == (theirs.clock["NV"], theirs.frame["NV"])
