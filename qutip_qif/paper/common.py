"""What the paper's figures share."""

import io
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .. import plot
from .._files import PathLike, replacing
from ..control.protocol import Protocol
from ..control.qif import synthesize
from ..design.bands import bandpass
from ..models.readout import Readout
from ..plot.axes import title_of
from ..plot.style import colour

DURATION, CUTOFF = 4.0, 0.25
#: The paper gives no signal strength. This one (rad/µs) stands clear of the shot noise.
AMPLITUDE = 1.5
SHOTS = 10**6
FULL_CONTRAST = Readout().contrast / (1 - Readout().contrast / 2)  # of |0⟩
_CONTRAST = "contrast, as a change from no signal"
TONES = np.linspace(0, 4, 201)


@dataclass(frozen=True)
class Reproduction:
    """A Matplotlib ``figure``, and the ``data`` in it as an xarray Dataset."""

    figure: Figure
    data: xarray.Dataset

    def save(self, stem: PathLike, picture: str = "png") -> None:
        """Write ``stem.png``, or a ``picture`` of another format, and ``stem.nc``."""
        with replacing(f"{Path(stem)}.{picture}", f"{Path(stem)}.nc") as (image, numbers):
            self.figure.savefig(image, dpi=130)
            self.data.to_netcdf(numbers)

    def _repr_png_(self) -> bytes:
        self.figure.savefig(file := io.BytesIO(), format="png", dpi=100)
        return file.getvalue()


def canvas(title: str, figure: Any, columns: int = 1) -> tuple[Figure, Any]:
    """A figure with a title, and its axes. The figure may be a part of a page."""
    figure = figure or Figure(figsize=(1.4 + 5 * columns, 4.2), layout="constrained")
    figure.suptitle(title, fontsize="medium")
    return figure, figure.subplots(1, columns)


def inset(ax: Axes, protocol: Protocol) -> None:
    """Draw the drive in a corner."""
    small = plot.drive(protocol, ax=ax.inset_axes((0.66, 0.66, 0.32, 0.3)))
    small.legend().remove()
    small.tick_params(labelsize="x-small")
    small.set_xlabel("time (µs)", fontsize="x-small", labelpad=0)
    small.set_ylabel("drive (MHz)", fontsize="x-small", labelpad=0)


def with_contrast(data: xarray.Dataset) -> xarray.Dataset:
    """Add the paper's measure: how far the signal moves the contrast of the two readings."""
    change = FULL_CONTRAST * (1 - data.z)
    return data.assign(contrast_change=change.assign_attrs(long_name=_CONTRAST))


def with_phase(data: xarray.Dataset) -> xarray.Dataset:
    """Add the phase that a pulse train acquires, which is the angle from |0⟩ at its end."""
    angle = data.z.copy(data=np.arctan2(np.hypot(data.x, data.y), data.z))
    return data.assign(acquired_phase=angle.assign_attrs(long_name="phase", units="rad"))


def played(center: float, phase: float = 0) -> Protocol:
    """A band-pass with the linear mapping, as the paper's experiment played it."""
    return synthesize(bandpass(center, CUTOFF, DURATION, phase=phase), mapping="linear")


def relabel(data: xarray.Dataset, name: str, long_name: str, units: str = "") -> xarray.Dataset:
    """Say what the dimension "protocol" stands for."""
    data = data.rename(protocol=name)
    data[name].attrs = {"long_name": long_name} | ({"units": units} if units else {})
    return data


def measure(data: xarray.Dataset, seed: int) -> xarray.Dataset:
    """Add the contrast and ⟨σz⟩ as a million shots of an NV centre would give them."""
    reading = Readout().measure(data.z, SHOTS, seed=seed)
    return with_contrast(data).assign(
        contrast=(data.z.dims, reading.contrast),
        measured=(data.z.dims, reading.z),
        measured_error=(data.z.dims, reading.z_error),
    )


def dots(ax: Axes, values: xarray.DataArray, label: str = _CONTRAST) -> None:
    """Draw simulated readings as the paper draws its measured ones."""
    x = values[values.dims[0]]
    ax.plot(x, values, ".-", color=colour(0), ms=4, lw=0.5, label="simulated, with shot noise")
    ax.set(xlabel=title_of(x), ylabel=label)
