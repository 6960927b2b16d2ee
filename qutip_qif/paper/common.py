"""What the paper's figures share."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._files import PathLike, replacing
from ..control.protocol import Protocol
from ..control.qif import synthesize
from ..design.bands import bandpass
from ..models.readout import Readout
from ..plot.axes import title_of

DURATION, CUTOFF = 4.0, 0.25
#: The paper gives no signal strength. This one (rad/µs) stands clear of the shot noise.
AMPLITUDE = 1.5
SHOTS = 10**6
TONES = np.linspace(0, 4, 201)


@dataclass(frozen=True)
class Reproduction:
    """A Matplotlib ``figure``, and the ``data`` in it as an xarray Dataset."""

    figure: Figure
    data: xarray.Dataset

    def save(self, stem: PathLike) -> None:
        """Write ``stem.png`` and ``stem.nc``."""
        with replacing(f"{Path(stem)}.png", f"{Path(stem)}.nc") as (picture, numbers):
            self.figure.savefig(picture, dpi=130)
            self.data.to_netcdf(numbers)


def canvas(title: str, columns: int = 1) -> tuple[Figure, Any]:
    """A figure with a title, and its axes."""
    figure = Figure(figsize=(1.4 + 5 * columns, 4.2), layout="constrained")
    figure.suptitle(title)
    return figure, figure.subplots(1, columns)


def played(center: float, phase: float = 0) -> Protocol:
    """A band-pass with the linear mapping, as the paper's experiment played it."""
    return synthesize(bandpass(center, CUTOFF, DURATION, phase=phase), mapping="linear")


def relabel(data: xarray.Dataset, name: str, long_name: str, units: str = "") -> xarray.Dataset:
    """Say what the dimension "protocol" stands for."""
    data = data.rename(protocol=name)
    data[name].attrs = {"long_name": long_name} | ({"units": units} if units else {})
    return data


def measure(data: xarray.Dataset, ax: Axes, seed: int) -> xarray.Dataset:
    """Add and draw ⟨σz⟩ as a million shots of an NV centre would give it."""
    reading = Readout().measure(data.z, SHOTS, seed=seed)
    data = data.assign(
        contrast=(data.z.dims, reading.contrast),
        measured=(data.z.dims, reading.z),
        measured_error=(data.z.dims, reading.z_error),
    )
    x = data[data.z.dims[0]]
    ax.plot(x, reading.z, ".", markersize=4, label="simulated, with shot noise")
    ax.set(xlabel=title_of(x), ylabel="⟨σz⟩")
    return data
