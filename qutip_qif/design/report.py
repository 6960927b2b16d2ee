"""What a filter achieved, measured from its gain."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize, signal
from scipy.interpolate import CubicSpline

from .._checks import Array
from .._display import Tabular


@dataclass(frozen=True)
class Band:
    """One pass band.

    Attributes
    ----------
    center : float
        Midway between the half-power points, in MHz; 0 for a low-pass band.
    fwhm : float
        Full width at half of the peak power, in MHz; two-sided for a low-pass band.
    gain : float
        The largest gain in the band, in µs.
    """

    center: float
    fwhm: float
    gain: float

    def __str__(self) -> str:
        return f"{self.center:.4g} MHz, FWHM {self.fwhm:.3g} MHz, gain {self.gain:.4g} µs"


@dataclass(frozen=True)
class Report(Tabular):
    """The measured response of a kernel. Printing it assumes µs and MHz.

    Attributes
    ----------
    center, fwhm, gain : float
        Centre (MHz), power FWHM (MHz) and peak gain (µs) of the strongest band.
    sidelobe_db, dc_leakage_db : float
        The worst gain outside the pass bands, and the gain at 0, in dB from ``gain``.
    peak_rabi : float
        Peak Rabi frequency in MHz, with the exact mapping (linear if ``peak >= 1``).
    duration : float
        In µs.
    bands : tuple of Band
        Every pass band, by rising frequency.
    """

    center: float
    fwhm: float
    gain: float
    sidelobe_db: float
    dc_leakage_db: float
    peak_rabi: float
    duration: float
    bands: tuple[Band, ...]

    def rows(self) -> list[tuple[str, str]]:
        """Return each figure's name, and its value as text."""
        rows = [
            ("duration", f"{self.duration:.6g} µs"),
            ("centre", f"{self.center:.4g} MHz"),
            ("FWHM (power)", f"{self.fwhm:.3g} MHz"),
            ("gain", f"{self.gain:.4g} µs"),
            ("worst side lobe", f"{self.sidelobe_db:.1f} dB"),
            ("DC leakage", f"{self.dc_leakage_db:.1f} dB"),
            ("peak Rabi frequency", f"{self.peak_rabi:.4g} MHz"),
        ]
        if len(self.bands) > 1:
            rows += [("band", str(band)) for band in self.bands]
        return rows


def _run(mask: Array, index: int) -> tuple[int, int]:
    """First and last index of the run of True through ``index``."""
    stops = np.concatenate([[-1], np.flatnonzero(~mask), [mask.size]])
    after = np.searchsorted(stops, index)
    return stops[after - 1] + 1, stops[after] - 1


def measure_bands(
    gain: Callable[[Array], Array], top: float, duration: float, centers: Array | None = None
) -> tuple[tuple[Band, ...], float]:
    """Find the pass bands below ``top``, and the worst side lobe in dB.

    The bands are the lobes at ``centers``; without those, every lobe within 12 dB of the
    highest (the side lobes of a plain rectangle are 13 dB down).
    """
    span = top * duration + 8
    grid = np.linspace(0, span / duration, int(span * (32 if span < 2000 else 8)))
    power = gain(grid) ** 2
    curve = CubicSpline(grid, power)
    peaks = signal.find_peaks(np.concatenate([[-1], power, [-1]]))[0] - 1
    if centers is None:
        peaks = peaks[power[peaks] > power.max() / 16]
    else:
        peaks = peaks[np.abs(grid[peaks] - centers[:, None]).argmin(axis=1)]
    rises = np.diff(power) > 0
    outside, bands = np.ones(grid.size, bool), []
    for peak in peaks[np.argsort(-power[peaks])]:
        if not outside[peak]:
            continue
        first, last = _run(power >= power[peak] / 2, peak)
        top_index = first + int(np.argmax(power[first : last + 1]))
        near = np.linspace(
            grid[max(top_index - 1, 0)], grid[min(top_index + 1, grid.size - 1)], 129
        )
        height = gain(near).max()

        def edge(i: int, level: float = height**2 / 2) -> float:
            low, high = grid[max(i - 1, 0)], grid[min(i + 2, grid.size - 1)]
            if (curve(low) - level) * (curve(high) - level) > 0:
                return grid[i]
            return optimize.brentq(lambda f: curve(f) - level, low, high, xtol=1e-9 * grid[1])

        high = edge(last)
        low = edge(first - 1) if first else -high
        bands.append(Band(float(low + high) / 2, float(high - low), float(height)))
        # The main lobe goes on down to the first dip on either side.
        start = _run(rises, first - 1)[0] if first else 0
        stop = _run(~rises, last)[1] + 1 if last < rises.size else last
        outside[start : stop + 1] = False
    worst = np.max(power[outside], initial=0) / max(band.gain for band in bands) ** 2
    bands.sort(key=lambda band: band.center)
    return tuple(bands), float(10 * np.log10(max(worst, 1e-30)))
