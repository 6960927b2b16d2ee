"""Figure 2 and the supplement: frequency responses and fields."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray

from .. import _checks as check
from .. import plot
from ..control.protocol import Protocol
from ..control.qif import synthesize
from ..control.sequences import cpmg
from ..control.signals import Tone
from ..design.bands import bandpass
from ..simulation.scan import scan
from ..theory.filters import filter_function
from ..theory.response import predict_response
from .common import (
    AMPLITUDE,
    CUTOFF,
    DURATION,
    TONES,
    Reproduction,
    canvas,
    measure,
    played,
    relabel,
)

_CENTERS = np.linspace(0.5, 3.5, 61).round(6)


def against_design(title: str, protocol: Protocol, amplitude: float, seed: int) -> Reproduction:
    """The simulated response, beside the filter function scaled to its depth."""
    figure, ax = canvas(title)
    data = measure(scan(protocol, frequency=TONES, amplitude=amplitude), ax, seed)
    power = filter_function(protocol, TONES)[1]
    data["filter"] = "frequency", power, {"long_name": "filter function", "units": "µs²"}
    ax.plot(TONES, 1 - (1 - float(data.z.min())) * power / power.max(), label="filter, scaled")
    figure.legend(loc="outside lower center", ncols=2)
    return Reproduction(figure, data)


def as_map(title: str, data: xarray.Dataset, variable: str = "z") -> Reproduction:
    """One variable over two dimensions."""
    figure, ax = canvas(title)
    plot.scan(data, variable, ax=ax)
    return Reproduction(figure, data)


def designed(gains: Mapping[Any, Any]) -> xarray.Dataset:
    """Gains at TONES, labelled as a scan is."""
    frequency = "frequency", TONES, {"long_name": "signal frequency", "units": "MHz"}
    gain = ("protocol", "frequency"), list(gains.values()), {"long_name": "gain", "units": "µs"}
    return xarray.Dataset({"gain": gain}, {"protocol": list(gains), "frequency": frequency})


def fig2b() -> Reproduction:
    """Figure 2b: the response of a 1.35 MHz QIF."""
    return against_design("Fig. 2b: QIF at 1.35 MHz", played(1.35), AMPLITUDE, 1)


def fig2c() -> Reproduction:
    """Figure 2c: the response of CPMG with four pulses, to a tone that turns it as far."""
    return against_design("Fig. 2c: CPMG with 4 pulses", cpmg(4, DURATION), 0.3 * AMPLITUDE, 2)


def fig2d() -> Reproduction:
    """Figure 2d: the designed gain of band-passes from 0.5 to 3.5 MHz."""
    gains = {f: np.abs(bandpass(f, CUTOFF, DURATION).transfer(TONES)) for f in _CENTERS}
    data = relabel(designed(gains), "center", "filter centre", "MHz")
    return as_map("Fig. 2d: designed filters", data, "gain")


def fig2e() -> Reproduction:
    """Figure 2e: the simulated response of the same band-passes."""
    data = scan({f: played(f) for f in _CENTERS}, frequency=TONES, amplitude=AMPLITUDE)
    return as_map("Fig. 2e: simulated filters", relabel(data, "center", "filter centre", "MHz"))


def fig2f(*, fixed: str = "duration") -> Reproduction:
    """Figure 2f: CPMG with 2 to 28 pulses, each under the tone phase that it responds to.

    Parameters
    ----------
    fixed : {"duration", "spacing"}
        Keep the duration at 4 µs, as the paper's text implies, or the spacing at 0.5 µs, as
        its caption does.
    """
    spaced = check.choice("fixed", fixed, ("duration", "spacing")) == "spacing"
    trains = {n: cpmg(n, 0.5 * n if spaced else DURATION) for n in range(2, 29)}
    data = scan(trains, frequency=TONES, amplitude=0.3 * AMPLITUDE, phase=[0, np.pi / 2])
    data = relabel(data.isel(phase=data.protocol % 2), "pulses", "number of π pulses")
    return as_map(f"Fig. 2f: CPMG at a fixed {fixed}", data)


def figs1() -> Reproduction:
    """The supplement's first plot: second-order theory against simulation, at two strengths."""
    drive, amplitudes = synthesize(bandpass(1.35, CUTOFF, DURATION)), [0.05, 0.5]
    data = scan(drive, frequency=TONES, amplitude=amplitudes)
    theory = [
        [predict_response(drive, Tone(f, a), method="second_order") for a in amplitudes]
        for f in TONES
    ]
    data["second_order"] = data.z.dims, theory
    figure, axes = canvas("Fig. S1: theory and simulation", 2)
    for ax, amplitude in zip(axes, amplitudes):
        curves = 1 - data.sel(amplitude=amplitude)
        ax.plot(TONES, curves.second_order, label="second order")
        ax.plot(TONES, curves.z, "--", label="simulation")
        ax.set(xlabel="signal frequency (MHz)", ylabel="1 − ⟨σz⟩", title=f"δ = {amplitude} rad/µs")
        ax.legend()
    return Reproduction(figure, data)


def figs2() -> Reproduction:
    """The supplement's second plot: the control field ε(t), with both mappings."""
    t, kernel = np.linspace(0, DURATION, 1001), bandpass(1.35, CUTOFF, DURATION)
    mappings = ["exact", "linear"]
    fields = [-synthesize(kernel, mapping=mapping).fields(t)[0] for mapping in mappings]
    data = xarray.Dataset(
        {"epsilon": (("mapping", "time"), fields, {"long_name": "ε", "units": "rad/µs"})},
        {"mapping": mappings, "time": ("time", t, {"units": "µs"})},
    )
    return as_map("Fig. S2: control field of the 1.35 MHz QIF", data, "epsilon")
