import numpy as np
import pytest
from common import DRIVE, KERNEL
from numpy.testing import assert_allclose
from service import Job
from walker import Walker, measured_z

import qutip_qif as qif
from qutip_qif import opx
from qutip_qif.opx.interpreter import as_tree
from qutip_qif.opx.starter import KINDS

GAIN = 10
TONE = {"frequency": 1.35, "amplitude": 0.8, "signal_gain": GAIN, "shots": 1}


def simulated(run, cable=0):
    """Stands in for a controller: it walks the program and simulates every shot in QuTiP."""
    walker = Walker(run.program, run.config)
    z = np.array([measured_z(plays, GAIN, cable) for plays in walker.shots()])
    plain, flipped, _ = walker.saved.values()
    assert all(np.less(plain, flipped))
    return Job(0.03 * (1 - 0.3 * (1 - z) / 2), run.shots)


def band(center=1.35, duration=4.0, phase=0):
    return qif.synthesize(qif.bandpass(center, 1 / duration, duration, phase=phase))


SWEEPS = {
    "frequency": ({"QIF": DRIVE, "CPMG": qif.cpmg(4, 4.0)}, {"frequency": [0.5, 1.35, 1.41]}),
    "centre": ({f: band(f) for f in (1.0, 1.3)}, {"frequency": 1.3, "phase": [0.4, -2]}),
    "filter phase": ({p: band(phase=p) for p in (0.5, 2)}, {"frequency": 1.35, "phase": 0.3}),
    "amplitude": (
        qif.cpmg(5, 2.002),
        {"frequency": 1.25, "amplitude": [0, 0.5, -1], "phase": 1},
    ),
    "drive": (
        {"QIF": DRIVE, "CP": qif.cp(8, 4.0)},
        {"amplitude": 0, "drive_scale": [0.9, 1.04]},
    ),
    "duration": ({9.001: band(duration=9.001), 4: qif.cpmg(10, 4)}, {"frequency": [1.3]}),
}


@pytest.mark.parametrize("readout", ["z", "x"])
@pytest.mark.parametrize("name", SWEEPS)
def test_programs_measure_what_scan_simulates(name, readout):
    protocols, sweep = SWEEPS[name]
    sweep = {"amplitude": 0.8} | sweep
    run = opx.experiment(
        protocols, opx.starter_config(), signal_gain=GAIN, shots=1, readout=readout, **sweep
    )
    opx.script(run.program, run.config)
    data, expected = (
        run.fetch(simulated(run), contrast=0.3, progress=False),
        qif.scan(protocols, **sweep),
    )
    assert data[readout].dims == expected.z.dims
    assert data.coords.equals(expected.coords)
    assert_allclose(data[readout], expected[readout], atol=2e-3)
    assert_allclose(
        data.contrast,
        2 * (data.counts - data.flipped_counts) / (data.counts + data.flipped_counts),
        atol=1e-14,
    )


def test_linear_readout_of_protected_qif_is_signed(capsys):
    run = opx.experiment(
        qif.protect(KERNEL, park=5),
        opx.starter_config(),
        frequency=1.35,
        amplitude=[-0.3, 0.3],
        signal_gain=GAIN,
        shots=1,
        readout="x",
    )
    job = simulated(run)
    assert_allclose(
        run.fetch(job, contrast=0.3).x, np.sin(0.759952 * np.array([0.3, -0.3])), atol=2e-3
    )
    assert "100.0%" in capsys.readouterr().out
    assert "z" not in run.fetch(job, progress=False)


def test_a_bank_shares_the_memory():
    bank = {f: band(f) for f in np.linspace(0.5, 3.5, 31)}
    run = opx.experiment(bank, opx.starter_config())
    assert max(pulses.step for pulses in run.exports) == 2
    assert 60_000 < sum(pulses.samples for pulses in run.exports) <= 65_000


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"amplitude": 1}, "signal_gain"),
        ({"amplitude": 9, "signal_gain": 10}, r"0\.9 V"),
        ({"amplitude": 3, "signal_gain": 10}, "limit of 2"),
        ({"drive_scale": [1, 2]}, r"\[-2, 2\)"),
        ({"frequency": 1.35e6, "amplitude": 1}, "at most 400 MHz"),
        ({"setup": opx.Setup(laser="AOM2")}, "no 'AOM2'"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        opx.experiment(DRIVE, opx.starter_config(), **arguments)


def ports_of(config):
    controller = config["controllers"]["con1"]
    return [m["analog_outputs"] for m in controller.get("fems", {0: controller}).values()]


@pytest.mark.parametrize("readout", ["z", "x"])
@pytest.mark.parametrize("seed, kind", list(enumerate(KINDS)))
def test_the_tone_keeps_its_phase_whatever_the_delays(seed, kind, readout):
    config = opx.starter_config(kind, resonance=6000 if readout == "x" else 2870)
    drive, signal, cable = (
        np.random.default_rng([seed, readout == "x"]).integers(0, 400, 3).tolist()
    )
    for ports in ports_of(config):
        for number, port in ports.items():
            port["delay"] = signal if number == 3 else drive
    # It ends on the equator, so the tone must also end with it.
    protocol = qif.concatenate(
        [qif.synthesize(qif.bandpass(2, 0.5, 2.0)), qif.pulse(1.2), qif.idle(0.101)]
    )
    sweep = {"frequency": 1.9, "amplitude": 1.5, "phase": np.linspace(0, 5, 3)}
    setup = opx.Setup(signal_delay=cable - 200)
    run = opx.experiment(protocol, config, **TONE | sweep, readout=readout, setup=setup)
    opx.script(run.program, run.config)
    data = run.fetch(simulated(run, cable - 200), contrast=0.3, progress=False)
    assert_allclose(data[readout], qif.scan(protocol, **sweep)[readout], atol=1e-3)
    for *_, flip, laser, _ in Walker(run.program, run.config).shots()[1::2]:
        delay = config["elements"]["AOM1"]["digitalInputs"]["marker"]["delay"]
        assert flip.start + flip.length + flip.lag <= laser.start + delay


@pytest.mark.parametrize("tones", [np.linspace(4.007, -0.01, 7), np.geomspace(0.01, 390, 7)])
def test_the_phase_holds_in_fixed_point_for_long_protocols(tones):
    run = opx.experiment(
        qif.hahn(2700.0), opx.starter_config(), **TONE | {"frequency": tones, "phase": 1}
    )
    played = [p for p in Walker(run.program, run.config).played if p.element == "RF"]
    assert_allclose([p.hertz for p in played[::2]], 1e6 * tones, atol=1.5, rtol=0)
    for p in played:
        middle = p.samples[0] * np.exp(
            2e-9j * np.pi * p.hertz * (p.start + p.length / 2 - p.origin)
        )
        assert np.angle(middle) == pytest.approx(1, abs=5e-4)


def switched(marker, element="NV"):
    config = opx.starter_config()
    config["controllers"]["con1"]["digital_outputs"][2] = {}
    config["elements"][element]["digitalInputs"] = {
        "a": {"port": ("con1", 2), "delay": 136, "buffer": 0}
    }
    config["digital_waveforms"] = {
        "ON": {"samples": [(1, 3000)]},
        "gate": {"samples": marker or []},
    }
    for pulse in config["elements"][element]["operations"].values() if marker else ():
        config["pulses"][pulse]["digital_marker"] = "gate"
    return config


@pytest.mark.parametrize("element", ["NV", "RF"])
@pytest.mark.parametrize("marker", [None, [(1, 0)], [(1, 32), (0, 0)], [(0, 8), (1, 0)]])
def test_switches_are_open_in_every_pulse(marker, element):
    setup = opx.Setup(signal_delay=2)
    run = opx.experiment(DRIVE, switched(marker, element), **TONE, readout="x", setup=setup)
    opx.script(run.program, run.config)
    played = [p for p in Walker(run.program, run.config).played if p.element == element]
    assert len(played) >= 4 and all(p.open_for == p.length for p in played)


def test_an_octave_is_opened_by_its_own_kind_of_trigger():
    config = opx.starter_config("octave")
    output = config["octaves"]["octave1"]["RF_outputs"][1]
    for output["output_mode"], message in (
        ("always_off", "always_off"),
        ("triggered", "digitalInputs"),
    ):
        with pytest.raises(ValueError, match=message):
            opx.export(DRIVE, config)
    config["elements"]["NV"]["digitalInputs"] = {
        "a": {"port": ("con1", 1), "delay": 57, "buffer": 18}
    }
    assert "digital_marker" in opx.export(DRIVE, config).config["pulses"]["qif_pulse"]
    output["output_mode"] = "triggered_reversed"
    assert "digital_marker" not in opx.export(DRIVE, config).config["pulses"]["qif_pulse"]


@pytest.mark.parametrize(
    "names, option, value",
    [
        (["NV", "RF"], "core", "a"),
        (["AOM1", "SPCM1"], "thread", "a"),
        (["NV", "RF"], "oscillator", "a"),
        (["RF"], "sticky", {"analog": True}),
        (["AOM1"], "sticky", {"analog": False, "digital": True}),
        (["RF"], "hold_offset", {"duration": 16}),
        (["SPCM1"], "measurement_qe", "RF"),
        (["RF"], "multipleInputs", {"inputs": {}}),
        (["RF"], "singleInputCollection", {"inputs": {}}),
        (["NV"], "from_the_future", 1),
    ],
)
def test_elements_that_cannot_play_their_part_are_refused_by_name(names, option, value):
    config = opx.starter_config()
    for name in names:
        config["elements"][name][option] = value
    with pytest.raises(ValueError, match=option):
        opx.experiment(DRIVE, config, **TONE)


def test_every_option_of_the_sdk_is_handled_or_refused():
    from qm.type_hinting.config_types import ElementConfigType

    from qutip_qif.opx import elements

    assert set(ElementConfigType.__annotations__) <= elements._HANDLED | set(elements._REFUSED)


def test_the_setups_names_are_used_everywhere():
    config = opx.starter_config()
    operations = config["elements"]["NV"]["operations"]
    operations |= {"pi": operations["y180"], "half": operations.pop("x90"), "x180": "cw_pulse"}
    config["elements"]["SPCM1"]["outputs"]["out2"] = ("con1", 1)
    with pytest.raises(ValueError, match="counter_output"):
        opx.experiment(DRIVE, config)
    setup = opx.Setup(flip="pi", tilt="half", counter_output="out2")
    run = opx.experiment(DRIVE, config, **TONE, readout="x", setup=setup)
    assert Walker(run.program, run.config).counted_on == "out2"
    x = run.fetch(simulated(run), contrast=0.3, progress=False).x
    assert x == pytest.approx(float(qif.scan(DRIVE, frequency=1.35, amplitude=0.8).x), abs=1e-3)


def size_of(run):
    tree = as_tree(run.program)["script"]
    return str(tree).count("'play'"), sum(v.get("size", 1) for v in tree["variables"])


def test_trains_and_repeats_become_loops_and_even_sweeps_need_no_array():
    trains = {t: qif.xy8(256, 128.0 * t) for t in range(1, 22)}
    assert size_of(opx.experiment(trains, opx.starter_config()))[0] < 21 * 40
    echoes = {t: qif.hahn(t) for t in range(2, 23)}
    for tones, words in (np.linspace(0.01, 4.007, 801), 130), (np.geomspace(0.01, 4, 801), 930):
        assert (
            size_of(opx.experiment(echoes, opx.starter_config(), **TONE | {"frequency": tones}))[1]
            < words
        )
    run = opx.experiment(qif.repeat(DRIVE, 200), opx.starter_config())
    assert size_of(run)[0] < 6 and run.exports[0].samples == 4001 and run.exports[0].error < 1e-3


def test_what_cannot_fit_is_refused():
    uneven = np.random.default_rng(0).uniform(0.5, 1, 4096)
    sweep = dict.fromkeys(["frequency"], uneven)
    times = 0.016 + 0.004 * np.cumsum(np.random.default_rng(0).integers(20, 90, 11_000))
    with pytest.raises(ValueError, match="20,000 instructions"):
        opx.export(qif.pulse_train(times, times[-1] + 0.116), opx.starter_config())
    assert size_of(opx.experiment(DRIVE, opx.starter_config(), **TONE | sweep))[1] > 4096
    from qm import qua

    with qua.program() as program:
        qua.declare(int, size=16_001)
    with pytest.raises(ValueError, match="16,001 words"):
        opx.validate(opx.starter_config(), program)


def test_the_diagram_has_the_interpreters_times():
    run = opx.experiment(qif.xy8(32, 8.0), switched([(1, 0)]), **TONE)
    plays = Walker(run.program, run.config).shots()[1]
    for name in ("NV", "RF"):
        expected = [p.start + p.lag - plays[0].start for p in plays if p.element == name]
        assert [
            e.start for e in run.events() if (e.element, e.kind) == (name, "analog")
        ] == expected
    laser, *_ = qif.plot.shot(run).axes
    assert len(laser.collections[0].get_paths()) == 2


def test_a_composite_flip_calibrates_nothing_and_doubtful_shots_warn():
    config, knill = (
        opx.starter_config(),
        np.repeat(0.1 * np.exp(1j * np.radians([30, 0, 90, 0, 30])), 32),
    )
    for name, samples in {"i": knill.real, "q": knill.imag}.items():
        config["waveforms"][name] = {"type": "arbitrary", "samples": samples.tolist()}
    config["pulses"]["x180_pulse"].update(length=160, waveforms={"I": "i", "Q": "q"})
    with pytest.raises(ValueError, match="about one axis"):
        opx.export(DRIVE, config)
    with pytest.warns(qif.QIFWarning, match="turns by 180°"):
        opx.experiment(DRIVE, opx.starter_config(), readout="x", setup=opx.Setup(tilt="y180"))
    for element, key, delay, message in (
        ("NV", "a", 0, "shut too soon"),
        ("AOM1", "marker", 500, "counting ends"),
    ):
        config = switched([(1, 0)])
        config["elements"][element]["digitalInputs"][key]["delay"] = delay
        with pytest.warns(qif.QIFWarning, match=message):
            opx.experiment(DRIVE, config)


@pytest.mark.slow
def test_the_documented_calibration_recipe_finds_the_true_gain():
    text = opx.bringup.__doc__
    scope = {"np": np, "qif": qif, "config": opx.starter_config()}
    exec(text[text.index("def calibrate") :], scope)

    def measure(run):  # the interpreter's sample has 156.25 MHz a volt
        points = len(run.exports) * run.plan.values["drive_scale"].size
        blank = run.fetch(Job(np.ones(2 * points), run.shots), progress=False)
        run = opx.experiment(**opx.arguments_of(blank) | {"shots": 1})
        return run.fetch(simulated(run), progress=False).assign(contrast_error=1e-3)

    assert scope["calibrate"](measure, 140) == pytest.approx(156.25, rel=1e-3)


def test_a_family_of_stretched_drives_plays_from_one_waveform():
    top = qif.protect(qif.bandpass(1.1, 0.275, 4 / 1.1), park=5)
    family = {f: qif.stretch(top, 1.1 / f) for f in np.linspace(0.9, 1.1, 101).round(4).tolist()}
    tone = {"frequency": 1.0, "amplitude": 1.0}
    run = opx.experiment(family, opx.starter_config(), **tone, signal_gain=GAIN, shots=1)
    opx.script(run.program, run.config)
    assert sum(each.samples for each in run.exports) == 2 * 3640
    played = {f: each.as_protocol() for f, each in list(zip(family, run.exports))[::25]}
    designed = qif.scan({f: family[f] for f in played}, **tone).z
    assert_allclose(qif.scan(played, **tone).z, designed, atol=2e-3)
    shots = Walker(run.program, run.config).shots()[::50]
    assert_allclose([measured_z(plays, GAIN) for plays in shots], designed, atol=3e-3)
