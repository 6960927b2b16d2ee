"""Figure 4: drive errors and long times."""

from collections.abc import Callable

import numpy as np
import xarray
from matplotlib.figure import Figure
from scipy import optimize

from .. import plot
from ..control.protocol import Protocol
from ..control.qif import synthesize
from ..control.sequences import cp, cpmg, idle
from ..design.bands import bandpass
from ..noise.modes import Noise
from ..noise.relaxation import Relaxation
from ..noise.spectra import OneOverF
from ..simulation.prediction import predict_decay
from ..simulation.scan import scan
from .common import CUTOFF, Reproduction, canvas

T1 = Relaxation(4000)
#: The paper's decay times in µs, by the number of pulses.
CPMG_TIMES = {8: 70.0, 16: 140.0}
# The paper leaves open how its filter changed with the duration, so all three readings run.
_FAMILIES: dict[str, Callable[[float], Protocol]] = {
    "CPMG-8": lambda t: cpmg(8, t),
    "CPMG-16": lambda t: cpmg(16, t),
    "QIF, 1 MHz, fixed cutoff": lambda t: synthesize(bandpass(1, CUTOFF, t)),
    "QIF, 1 MHz, cutoff ∝ 1/duration": lambda t: synthesize(bandpass(1, 1 / t, t)),
    "QIF, centre and cutoff ∝ 1/duration": lambda t: synthesize(bandpass(4 / t, 1 / t, t)),
    "idle": idle,
}


def _both_measures(title: str, data: xarray.Dataset, scale: str) -> Figure:
    figure, axes = canvas(title, 2)
    for ax, name in zip(axes, ("z", "fidelity")):
        plot.scan(data, name, ax=ax).legend().remove()
        ax.lines[2].set_linestyle("-." if scale == "linear" else "-")  # CPMG lies on CP
        ax.lines[-1].set(linestyle="--", color="black")
        ax.set_xscale(scale)
    figure.legend(
        handles=list(axes[0].lines),
        loc="outside lower center",
        ncols=4 if scale == "linear" else 3,
    )
    return figure


def fig4a(*, noise: Noise = ()) -> Reproduction:
    """Figure 4a: drive errors, for a 1 MHz QIF and for 32 pulses at 1 MHz as CP and as CPMG.

    Parameters
    ----------
    noise : noise model or list of them
        None by default, since the paper states none.
    """
    rivals = {
        "QIF": synthesize(bandpass(1, CUTOFF, 16.0)),
        "CP-32": cp(32, 16.0),
        "CPMG-32": cpmg(32, 16.0),
        "idle": idle(16.0),
    }
    data = scan(
        rivals, drive_scale=np.linspace(0.5, 1.5, 1001), noise=noise, trajectories=100, seed=1
    )
    return Reproduction(_both_measures("Fig. 4a: drive errors", data, "linear"), data)


def fitted_spectrum() -> OneOverF:
    """The 1/f noise, from 1 kHz up, whose rms and upper cutoff give the paper's CPMG times.

    Doubling the pulses doubles the time only if the spectrum ends sharply near the pulses'
    frequency. With no upper cutoff, 1/f noise gives a factor of 1.41.
    """

    def misses(p: np.ndarray) -> list[float]:
        noise: Noise = [OneOverF(np.exp(p[0]), 1e-3, np.exp(p[1])), T1]
        trains = (cpmg(n, t, pi_duration=0) for n, t in CPMG_TIMES.items())
        return [np.log(-np.log(predict_decay(train, noise))) for train in trains]

    fit = optimize.least_squares(misses, np.log([0.2, 0.057]), diff_step=1e-4, max_nfev=100)
    return OneOverF(float(np.exp(fit.x[0])), 1e-3, float(np.exp(fit.x[1])))


def _decay_time(durations: np.ndarray, z: np.ndarray) -> float:
    """When ⟨σz⟩ first falls to 1/e."""
    if not (late := np.flatnonzero(z[1:] < np.exp(-1))).size:
        return np.nan
    i = late[0]
    return float(np.exp(np.interp(np.exp(-1), z[[i + 1, i]], np.log(durations[[i + 1, i]]))))


def fig4b(*, noise: Noise = None, trajectories: int = 1000) -> Reproduction:
    """Figure 4b: decays to 8 ms with T1 = 4 ms. The data hold each ``decay_time`` (µs).

    Parameters
    ----------
    noise : noise model or list of them, optional
        In place of T1 and the spectrum that is fitted to the paper's two CPMG times.
    trajectories : int
        For the pulse trains and the idle qubit; the QIFs take a fifth as many.
    """
    spectrum = fitted_spectrum()
    noise = [spectrum, T1] if noise is None else noise
    # More points where the pulse trains fall, which they do abruptly.
    durations = np.unique(np.concatenate([np.geomspace(4, 8000, 23), np.geomspace(55, 170, 24)]))
    curves = [
        scan(
            {t: make(t) for t in durations},
            noise=noise,
            trajectories=-(-trajectories // 5) if "QIF" in name else trajectories,
            seed=1,
        ).rename(protocol="duration")
        for name, make in _FAMILIES.items()
    ]
    data = xarray.concat(
        curves, xarray.DataArray(list(_FAMILIES), dims="protocol", name="protocol")
    )
    data.duration.attrs["units"] = "µs"
    times = [_decay_time(durations, z) for z in data.z.values]
    figure = _both_measures("Fig. 4b: decay with time", data, "log")
    if noise == [spectrum, T1]:
        figure.suptitle(
            f"Fig. 4b: T1 = 4 ms, and 1/f noise of {spectrum.rms:.3f} rad/µs from 1 to "
            f"{1000 * spectrum.high:.1f} kHz, fitted to the CPMG times"
        )
    return Reproduction(figure, data.assign(decay_time=("protocol", times, {"units": "µs"})))
