"""A complete NV configuration to start from."""

from typing import Any

from .. import _checks as check
from .device import CLOCK, MW_LAGS, Config

KINDS = ("mixer", "octave", "lf-fem", "lf-fem-octave", "mw-fem")
_IF = 40_000_000  # Hz
_PULSES = {"x180": 0.1, "y180": 0.1j, "x90": 0.05, "-x90": -0.05, "y90": 0.05j, "-y90": -0.05j}


def starter_config(
    kind: str = "mixer", *, resonance: float = 2870, rate: float = 1000, amplified: bool = False
) -> Config:
    """Return an NV configuration for people who have none. Edit it to match your wiring.

    It has the elements ``NV`` (analog outputs 1 and 2, or the MW-FEM's 1), ``RF`` (output 3),
    ``AOM1`` (digital output 1) and ``SPCM1`` (input 1). Its ``x180`` is 32 ns at 0.1 V, which
    is a placeholder until you have measured a Rabi oscillation.

    Parameters
    ----------
    kind : {"mixer", "octave", "lf-fem", "lf-fem-octave", "mw-fem"}
        An OPX+ with a mixer or an Octave, or an OPX1000 with an LF-FEM in slot 1 and a mixer,
        an Octave, or an MW-FEM in slot 2.
    resonance : float
        The NV's frequency, in MHz.
    rate : {1000, 2000}
        Of the LF-FEM's I and Q ports, in MS/s.
    amplified : bool
        Whether those ports use the ±2.5 V range.

    Returns
    -------
    dict

    Examples
    --------
    >>> list(qif.opx.starter_config("mw-fem")["elements"])
    ['NV', 'RF', 'AOM1', 'SPCM1']
    """
    modular = "fem" in check.choice("kind", kind, KINDS)
    carrier = round(1e6 * check.positive("resonance", resonance)) - _IF
    if rate not in (1000, 2000) or ((rate == 2000 or amplified) and not kind.startswith("lf")):
        raise ValueError(
            f"rate must be 1000, or 2000 on an LF-FEM, which alone can be amplified; got "
            f"rate={rate} and amplified={amplified} for {kind!r}"
        )
    low, high = (
        (2e9, 18e9) if "octave" in kind else (50e6, 10.5e9) if kind == "mw-fem" else (0, 1e12)
    )
    if not low <= carrier <= high:
        raise ValueError(
            f"resonance must be from {(low + _IF) / 1e6:g} to {(high + _IF) / 1e6:g} MHz for "
            f"{kind!r}, got {resonance:g}; use a mixer"
        )
    slot = ("con1", 1) if modular else ("con1",)
    iq: dict[str, Any] = {"offset": 0.0}
    if modular:
        iq |= {
            "sampling_rate": rate * 1e6,
            "output_mode": "amplified" if amplified else "direct",
        }
    board: Config = {
        "analog_outputs": {1: dict(iq), 2: dict(iq), 3: {"offset": 0.0}},
        "digital_outputs": {1: {}},
        "analog_inputs": {1: {"offset": 0.0}},
    }
    config: Config = {"controllers": {"con1": board}}
    if modular:
        config["controllers"]["con1"] = {"type": "opx1000", "fems": {1: {"type": "LF"} | board}}
    source: Config
    lag = 0
    if kind == "mw-fem":
        band = 1 if carrier <= 5.5e9 else 2 if carrier <= 7.5e9 else 3
        port = {
            "band": band,
            "full_scale_power_dbm": 1,
            "upconverters": {1: {"frequency": carrier}},
        }
        # The LF-FEM waits for the MW-FEM.
        lag = MW_LAGS[band]
        for each in board["analog_outputs"].values():
            each["delay"] = lag
        config["controllers"]["con1"]["fems"][2] = {"type": "MW", "analog_outputs": {1: port}}
        source = {"MWInput": {"port": ("con1", 2, 1), "upconverter": 1}}
    elif "octave" in kind:
        rf = {
            "LO_frequency": carrier,
            "LO_source": "internal",
            "output_mode": "always_on",
            "gain": 0,
        }
        config["octaves"] = {
            "octave1": {"RF_outputs": {1: rf}, "connectivity": slot if modular else "con1"}
        }
        source = {"RF_inputs": {"port": ("octave1", 1)}}
    else:
        entry = {"intermediate_frequency": _IF, "lo_frequency": carrier}
        config["mixers"] = {"mixer_NV": [entry | {"correction": [1.0, 0.0, 0.0, 1.0]}]}
        source = {
            "mixInputs": {
                "I": (*slot, 1),
                "Q": (*slot, 2),
                "lo_frequency": carrier,
                "mixer": "mixer_NV",
            }
        }

    levels = {"zero": 0.0, "signal": 0.1}
    pulses: Config = {
        "const_pulse": {
            "operation": "control",
            "length": 1000,
            "waveforms": {"single": "signal"},
        },
        "laser_pulse": {"operation": "control", "length": 3000, "digital_marker": "ON"},
        "readout_pulse": {
            "operation": "measurement",
            "length": 300,
            "waveforms": {"single": "zero"},
            "digital_marker": "ON",
        },
    }
    for name, volts in (_PULSES | {"cw": 0.1}).items():
        levels[name] = volts.real + volts.imag
        waveforms = {"I": name if volts.real else "zero", "Q": name if volts.imag else "zero"}
        pulses[f"{name}_pulse"] = {
            "operation": "control",
            "length": 1000 if name == "cw" else 32,
            "waveforms": waveforms,
        }
    tagging = {
        "signalThreshold": -500,
        "signalPolarity": "Below",
        "derivativeThreshold": 1023,
        "derivativePolarity": "Below",
    }
    return config | {
        "elements": {
            "NV": source
            | {
                "intermediate_frequency": _IF,
                "operations": {name: f"{name}_pulse" for name in (*_PULSES, "cw")},
            },
            "RF": {
                "singleInput": {"port": (*slot, 3)},
                "intermediate_frequency": 1_000_000,
                "operations": {"const": "const_pulse"},
            },
            "AOM1": {
                "digitalInputs": {"marker": {"port": (*slot, 1), "delay": lag, "buffer": 0}},
                "operations": {"laser_ON": "laser_pulse"},
            },
            # A measuring element needs an output; this one only ever plays zeros.
            "SPCM1": {
                "singleInput": {"port": (*slot, 3)},
                "outputs": {"out1": (*slot, 1)},
                "timeTaggingParameters": tagging,
                "time_of_flight": 80 + CLOCK * round(lag / CLOCK),
                "smearing": 0,
                "operations": {"readout": "readout_pulse"},
            },
        },
        "pulses": pulses,
        "waveforms": {name: {"type": "constant", "sample": v} for name, v in levels.items()},
        "digital_waveforms": {"ON": {"samples": [(1, 0)]}},
    }
