"""A step of the bring-up: its program, its data, and what its fit finds."""

import hashlib
import json
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ... import _checks as check
from ..._checks import Array
from ...sensing.sensitivity import Uncertain
from .. import device
from ..device import Config
from ..following import Run
from ..lab import Setup
from ..optics import Optics
from ..results import difference_of

if TYPE_CHECKING:
    import xarray

#: The least gain in χ² over a constant. With 1,000 places to look, noise gives it once in 10⁴.
_STANDS_OUT = 40
#: Data that release 0.3.0 stored must keep their key, though a setup has more fields now.
_UNSET_SINCE_030 = re.compile(r", (counter_kind|polarity|contrast|contrast_error|signal_gain)=None")


class Axis(NamedTuple):
    """What a step sweeps."""

    name: str
    values: Array
    units: str = ""

    def labelled(self, variables: dict[str, tuple[Array, str]]) -> "xarray.Dataset":
        """A Dataset of values along this axis, each with its long name."""
        import xarray

        own = {"long_name": self.name.replace("_", " ")}
        own |= {"units": self.units} if self.units else {}
        data = {key: (self.name, v, {"long_name": text}) for key, (v, text) in variables.items()}
        return xarray.Dataset(data, {self.name: (self.name, self.values, own)})


class Curve(NamedTuple):
    """Measured values with their standard errors, and the fit's values for them."""

    axis: Axis
    label: str
    measured: Array
    error: Array
    fitted: Array
    model: str = "fitted"

    def require_signal(self, what: str, remedy: str) -> None:
        """Refuse a fit that noise about a constant could have given."""
        level = np.average(self.measured, weights=self.error**-2)
        flat, best = (np.sum(((self.measured - y) / self.error) ** 2) for y in (level, self.fitted))
        scatter = max(best / self.measured.size, 1)
        if not (flat - best) / scatter > _STANDS_OUT:
            raise ValueError(
                f"no {what} stands out from the noise, so nothing was written; take more shots, "
                f"or {remedy}"
            )


@dataclass(frozen=True, eq=False)
class Finding:
    """What a step's ``fit`` returns. Index it by name, or draw it with ``plot.fit``.

    Attributes
    ----------
    values, errors, units : dict
        The fitted quantities, their standard errors and their units.
    config : dict
    setup : Setup
        Copies of yours, with the result written in.
    data : xarray.Dataset
        With ``measured``, ``error`` and ``fitted``.
    """

    values: dict[str, float]
    errors: dict[str, float]
    units: dict[str, str]
    config: Config
    setup: Setup
    data: "xarray.Dataset"

    @classmethod
    def of(
        cls, curve: Curve, config: Config, setup: Setup, **found: tuple[float, float, str]
    ) -> "Finding":
        """From a value, an error and a unit for each quantity."""
        variables = {"measured": curve.measured, "error": curve.error, "fitted": curve.fitted}
        data = curve.axis.labelled({name: (each, curve.label) for name, each in variables.items()})
        return cls(
            {name: float(each[0]) for name, each in found.items()},
            {name: float(each[1]) for name, each in found.items()},
            {name: each[2] for name, each in found.items()},
            device.plain(config),
            setup,
            data.assign_attrs(model=curve.model),
        )

    @property
    def lab(self) -> dict[str, Any]:
        """The config and the setup, to pass to the next step or an experiment as ``**lab``."""
        return {"config": self.config, "setup": self.setup}

    def __getitem__(self, name: str) -> float:
        """The value, which carries its ``error`` to where it is used."""
        return Uncertain(self.values[name], self.errors[name])

    def __repr__(self) -> str:
        rows = []
        for name, value in self.values.items():
            error = self.errors[name]
            digits = int(np.clip(1 - np.floor(np.log10(error)), 0, 9)) if 0 < error < np.inf else 3
            rows.append(f"{name} = {value:.{digits}f} ± {error:.{digits}f} {self.units[name]}")
        return "\n".join(row.rstrip() for row in rows)


class Readings(NamedTuple):
    """A reading less its reference, its standard error, and the reference."""

    difference: Array
    error: Array
    reference: Array
    #: The sign that light had in a photodiode's converter.
    polarity: int | None = None

    def relative(self) -> tuple[Array, Array]:
        """The difference and its error, as fractions of the reference's mean."""
        level = self.reference.mean()
        if not abs(level) > 5 * np.sqrt(np.mean(self.error**2) / self.error.size):
            raise ValueError("the detector saw no light; run the steps counts and delay first")
        return self.difference / level, self.error / abs(level)


@dataclass(frozen=True, eq=False)
class Step(Run):
    """Run ``program`` on a machine opened with ``config``, ``fetch`` its job, and ``fit`` that.

    The Dataset has ``signal``, ``reference``, ``difference`` and ``difference_error``, in photons
    a reading or in volts.
    """

    name: str
    config: Config = field(repr=False)
    program: Any = field(repr=False)
    shots: int
    optics: Optics = field(repr=False)
    _axis: Axis = field(repr=False)
    _analyse: Callable[[Readings], Finding] = field(repr=False)
    latest: Any = field(default=None, repr=False)

    @property
    def _key(self) -> str:
        """Tells this step's data from those of another, or of another config."""
        setup = _UNSET_SINCE_030.sub("", repr(self.optics.setup))
        text = json.dumps([self.name, self.config, setup, list(self._axis.values)])
        return hashlib.sha256(text.encode()).hexdigest()[:16]

    def _dataset(self, means: Array, shots: int, contrast: float | None) -> "xarray.Dataset":
        difference, error = difference_of(means, shots)
        unit = "V" if self.optics.is_analog else "photons a reading"
        rows = {"signal": means[0], "reference": means[1]}
        rows |= {"difference": difference, "difference_error": error}
        data = self._axis.labelled({name: (row, f"{name} ({unit})") for name, row in rows.items()})
        return data.assign_attrs(shots=shots, step=self.name, settings=self._key)

    def fit(self, data: "xarray.Dataset") -> Finding:
        """Fit what :meth:`fetch` returned, and write the result into a copy of your config.

        Raises
        ------
        ValueError
            If the data do not determine the result. A doubtful fit gives a warning.
        """
        if getattr(data, "attrs", {}).get("settings") != self._key:
            raise ValueError(f"data must be what this step, {self.name}, fetched with its config")
        if "lost data" in data.attrs.get("ended", ""):
            raise ValueError(
                "the controller lost data, so the points may be mixed up; run it again"
            )
        if "saturated" in data.attrs:
            raise ValueError(f"the readings are cut off, so nothing was written: {data.saturated}")
        if data.attrs.get("errors"):
            check.warn(f"in this run the controller reported: {data.errors}")
        if not np.array_equal(data[self._axis.name], self._axis.values):
            raise ValueError("data must have all the points of the sweep, in their order")
        names = "difference", "difference_error", "reference"
        difference, error, reference = rows = [np.asarray(data[name], float) for name in names]
        if not (np.isfinite(rows).all() and error.all()):
            raise ValueError("the data have no usable error bars; take more shots")
        return self._analyse(Readings(difference, error, reference, data.attrs.get("polarity")))
