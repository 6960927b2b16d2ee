"""Sliders for a notebook."""

import io
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from ..control.qif import synthesize
from ..control.sequences import cpmg
from ..control.signals import Tone
from ..design.bands import bandpass
from ..noise.spectra import OneOverF
from ..simulation.scan import scan
from ..simulation.simulate import simulate
from .axes import draw_sphere
from .style import colour

_DURATION, _AMPLITUDE = 4.0, 0.8
_TIMES, _TONES = np.linspace(0, _DURATION, 401), np.linspace(0, 4, 121)
#: label, start, lowest, highest, step. Every setting is one that 4 µs can resolve.
_SLIDERS = {
    "center": ("centre (MHz)", 1.35, 0.8, 3.5, 0.05),
    "cutoff": ("cutoff (MHz)", 0.25, 0.2, 0.75, 0.05),
    "phase": ("phase (rad)", 0.0, -3.1, 3.1, 0.1),
    "detuning": ("detuning (rad/µs)", 0.0, -4.0, 4.0, 0.1),
    "noise": ("1/f noise (rad/µs)", 0.0, 0.0, 2.0, 0.1),
}


class _Picture:
    """The three panels. Only the curves are drawn again; the axes are kept as pixels."""

    def __init__(self) -> None:
        figure = Figure(figsize=(11, 3.4), dpi=90, layout="constrained")
        left, ball = figure.add_subplot(131), figure.add_subplot(132, projection="3d")
        right = figure.add_subplot(133)
        left.set(xlim=(0, _DURATION), ylim=(-3.6, 3.6), title="QIF drive")
        left.set(xlabel="time (µs)", ylabel="field / 2π (MHz)")
        draw_sphere(ball)
        ball.set_title("path under a tone at the centre")
        right.set(xlim=(0, 4), ylim=(-0.7, 1.05), title=f"response to {_AMPLITUDE} rad/µs")
        right.set(xlabel="signal frequency (MHz)", ylabel="⟨σz⟩")
        self.drive, self.path = (
            left.plot([], [], color=colour(0))[0],
            ball.plot([], [], [], marker="o", markevery=[-1], color=colour(0))[0],
        )
        self.responses = [
            right.plot([], [], label=name, color=colour(i))[0]
            for i, name in enumerate(["QIF", "CPMG"])
        ]
        right.legend(loc="lower right")
        self.canvas: Any = FigureCanvasAgg(figure)
        self.canvas.draw()
        self.background = self.canvas.copy_from_bbox(figure.bbox)

    def png(
        self, center: float, cutoff: float, phase: float, detuning: float, noise: float
    ) -> bytes:
        from PIL import Image

        drive = synthesize(bandpass(center, cutoff, _DURATION, phase=phase))
        # An even number of pulses responds to a cosine, as the filter of phase 0 does.
        both = {"QIF": drive, "CPMG": cpmg(2 * round(center * _DURATION), _DURATION)}
        run: dict[str, Any] = {"detuning": detuning, "seed": 0, "progress": False}
        run["noise"] = OneOverF(noise, 1e-3, 10)
        z = scan(both, frequency=_TONES, amplitude=_AMPLITUDE, trajectories=16, **run).z
        path = simulate(drive, signal=Tone(center, _AMPLITUDE), times=_TIMES, trajectories=1, **run)
        self.drive.set_data(_TIMES, drive.fields(_TIMES)[0] / (2 * np.pi))
        self.path.set_data_3d(*path.expect)
        for line, values in zip(self.responses, z.values):
            line.set_data(_TONES, values)
        self.canvas.restore_region(self.background)
        for line in (self.drive, self.path, *self.responses):
            line.draw(self.canvas.get_renderer())
        Image.fromarray(np.asarray(self.canvas.buffer_rgba())).save(
            file := io.BytesIO(), "png", compress_level=1
        )
        return file.getvalue()


def explorer() -> Any:
    """Return sliders for a 4 µs band-pass, with its drive, Bloch path and response.

    The centre and the cutoff are in MHz, the phase in radians, and the detuning and the rms of
    the 1/f noise in rad/µs. It needs the extra ``[tutorials]``.

    Returns
    -------
    ipywidgets.VBox
        Make it the last line of a notebook cell.

    Examples
    --------
    >>> sliders, image = qif.plot.explorer().children
    >>> len(sliders.children)
    5
    """
    try:
        import ipywidgets
    except ImportError as error:
        raise ImportError(
            "the explorer needs ipywidgets: install qutip-qif[tutorials], for example with "
            "pip install '.[tutorials]' in a checkout"
        ) from error
    picture, image = _Picture(), ipywidgets.Image(format="png", layout={"max_width": "100%"})
    sliders = {
        name: ipywidgets.FloatSlider(
            start,
            min=low,
            max=high,
            step=step,
            description=label,
            style={"description_width": "9em"},
        )
        for name, (label, start, low, high, step) in _SLIDERS.items()
    }

    def redraw(_: Any = None) -> None:
        image.value = picture.png(**{name: slider.value for name, slider in sliders.items()})

    for slider in sliders.values():
        slider.observe(redraw, "value")
    redraw()
    row = ipywidgets.HBox(list(sliders.values()), layout={"flex_flow": "row wrap"})
    return ipywidgets.VBox([row, image])
