"""What detectors reach, beside their rivals: ``python benchmarks/detectors.py [PART ...]``."""

import argparse
import warnings
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import qutip_qif as qif
from qutip_qif.tuning.design_sample import DesignSample
from qutip_qif.tuning.envelope import most_power
from qutip_qif.tuning.experiment import GUARD, Figures, figures_of

RABI = 15.625
SAMPLES = {
    "±1 MHz, ±20%": qif.Spread(2 * np.pi, 0.2),
    "±0.2 MHz, ±5%": qif.Spread(0.4 * np.pi, 0.05),
}


def measured(protocol: qif.Protocol, center: float, spread: qif.Spread) -> Figures:
    """The figures of any protocol, for a signal of random phase."""
    sample = DesignSample.box(spread.detuning, spread.drive_error)
    return figures_of(protocol, np.array([center]), sample, max_rabi=RABI)


def trade() -> None:
    """Power against leak and energy at 1 MHz and 4 µs. It redraws the manual's picture."""
    figure = Figure(figsize=(9, 5.6), layout="constrained")
    grid = figure.subplots(2, 2, sharex=True, sharey="row", height_ratios=[2, 1])
    rivals = {"XY8": qif.xy8(8, 4), "AXY": qif.axy(8, 4), "spin lock": qif.spin_lock(1, 4)}
    leaks = np.linspace(-40, 0, 41)
    for (upper, lower), (name, spread) in zip(grid.T, SAMPLES.items()):
        with warnings.catch_warnings(action="ignore", category=qif.QIFWarning):
            aims = 0.5, 0.7, 0.85, 1.0, 1.15
            found = [qif.detector(1, 4, max_rabi=RABI, noise=spread, power=p).figures for p in aims]
        for aim, each in zip(aims, found):
            print(f"| {name} | {aim} | {each.summary()} | {each.energy:.0f} |", flush=True)
        power = [each.power for each in found]
        upper.plot(power, [each.leak_db for each in found], "o-", label="detector, mean")
        upper.plot(power, [each.worst_leak_db for each in found], "C0:", label="its worst spin")
        lower.semilogy(power, [each.energy for each in found], "o-")
        for (label, protocol), style in zip(rivals.items(), ["C1s", "C2^", "C3D"]):
            each = measured(protocol, 1, spread)
            print(f"| {name} | {label} | {each.summary()} | {each.energy:.0f} |")
            upper.plot(each.power, each.leak_db, style, label=label)
            lower.plot(each.power, each.energy, style)
        bound = [most_power(leak, GUARD) for leak in leaks]
        upper.fill_betweenx(leaks, bound, 1.3, color="0.85", label="no drive can")
        upper.set(title=name, xlim=(0.3, 1.3), ylim=(-38, 0))
        lower.set(xlabel="power, as a share of ideal pulses'")
    print("most power at -25 dB:", most_power(-25, GUARD))
    grid[0, 0].set_ylabel("largest leak (dB)"), grid[1, 0].set_ylabel("energy (rad²/µs)")
    figure.legend(*grid[0, 1].get_legend_handles_labels(), loc="outside upper center", ncols=6)
    figure.savefig(Path(__file__).parents[1] / "docs" / "trade.png", dpi=110)


def ghost() -> None:
    """The deepest false dip near the protons' line, from one ¹³C at 500 G, in 48 cycles."""
    carbon = qif.nv.Nucleus("13C", perpendicular=0.2)
    sample = {"model": qif.nv.spin_one(500, isotope=None, nuclei=[carbon], levels=2)}
    protons = qif.nv.surface_spins("1H", gauss=500, depth=10, density=68)
    top = qif.detector(2.25, 48 / 2.25, max_rabi=RABI, reject=[(0.52, 0.6)], power=0.7)
    makers = {
        "XY8": lambda f: qif.xy8(96, 48 / f),
        "randomised XY8": lambda f: qif.random_xy8(96, 48 / f),
        "detector": lambda f: qif.stretch(top, 2.25 / f),
    }
    for name, make in makers.items():
        family = {f: make(f) for f in np.linspace(2.05, 2.25, 21)}
        dip = float((qif.scan(family).z - qif.scan(family, **sample).z).max())
        real = 1 - float(qif.scan(make(protons.frequency), noise=protons, seed=1).z)
        seconds = qif.averaging_time(make(protons.frequency), protons)
        print(f"| {name} | {dip:.2g} | {real:.2f} | {seconds:.2g} s |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help="trade, ghost")
    for part in parser.parse_args().parts or ["trade", "ghost"]:
        {"trade": trade, "ghost": ghost}[part]()
