import matplotlib
import numpy as np
import pytest
from common import DRIVE, KERNEL, closed_form
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import qutip_qif as qif
from qutip_qif import plot
from qutip_qif._display import TextTable


def test_plots_draw_the_right_numbers_on_the_axes_given():
    axes = Figure().subplots(1, 4)
    assert plot.kernel(KERNEL, ax=axes[0]) is axes[0]
    t, values = axes[0].lines[0].get_data()
    assert_allclose(values, closed_form(t), atol=1e-12)
    plot.drive(qif.cpmg(3, 2000.0, pi_duration=0.02), ax=axes[1])
    assert np.count_nonzero(np.diff(axes[1].lines[1].get_ydata()) > 24.9) == 3
    plot.filter_function(DRIVE, [1.35], components="y", ax=axes[2])
    assert axes[2].lines[0].get_ydata() == pytest.approx(0.759952**2, rel=1e-5)
    plot.spectrum(qif.White(2), [1, 2], ax=axes[3])
    assert list(axes[3].lines[0].get_ydata()) == [2, 2]
    assert all("(" in ax.get_xlabel() and ax.get_ylabel() for ax in axes)
    ball = Figure().add_subplot(projection="3d")
    assert plot.bloch_path(DRIVE, signal=qif.Tone(1.35, 0.5), ax=ball) is ball
    assert ball.lines[-1].get_data_3d()[2][-1] == pytest.approx(0.9287101, abs=1e-6)


def test_scans_become_curves_or_maps_and_labels_stay_text():
    data = qif.scan({r"$\nope$": DRIVE, "_b": qif.idle(4)}, frequency=[1, 2], amplitude=1)
    ax = plot.scan(data, ax=Figure().subplots())
    ax.figure.savefig("labels.png")
    assert len(ax.get_legend().get_texts()) == 2
    assert_allclose(ax.lines[0].get_ydata(), data.z[0])
    data = qif.scan(DRIVE, frequency=np.linspace(2, 0, 9), amplitude=np.linspace(0, 1, 5))
    mesh = plot.scan(data, ax=Figure().subplots()).collections[0]
    assert_allclose(mesh.get_array(), data.z[::-1])
    with pytest.raises(ValueError, match="one or two dimensions"):
        plot.scan(qif.scan(DRIVE))


def test_every_slider_redraws_the_explorer_over_its_whole_range():
    row, image = plot.explorer().children
    seen = {bytes(image.value)}
    for slider in row.children:
        for value in (slider.max, slider.min + slider.step):
            slider.value = value
            assert bytes(image.value) not in seen
            seen.add(bytes(image.value))
        slider.value = slider.min


def test_a_protocol_keeps_its_colour_and_the_users_style_wins():
    def colours(protocols):
        ax = plot.filter_function(protocols, [1, 2], ax=Figure().subplots())
        return {line.get_label(): line.get_color() for line in ax.lines}

    before = dict(matplotlib.rcParams)
    first = colours({"QIF": DRIVE, "XY8": DRIVE})
    assert first.items() <= colours({"mine": DRIVE, "XY8": DRIVE, "QIF": DRIVE}).items()
    assert dict(matplotlib.rcParams) == before
    with matplotlib.rc_context({"axes.prop_cycle": matplotlib.cycler(color=["red", "teal"])}):
        assert set(colours({"QIF": DRIVE, "mine": DRIVE}).values()) == {"red", "teal"}


def test_values_show_in_a_notebook_and_text_stays_text():
    class Odd(qif.Protocol):
        duration = 1.0

        def field(self, t):
            return 1, 0, 0

        def __repr__(self):
            return r"$\nope$"

    assert all(value._repr_png_().startswith(b"\x89PNG") for value in (KERNEL, DRIVE, Odd()))
    assert ">0.41 MHz</td>" in KERNEL.report()._repr_html_()
    assert "&lt;b&gt;" in TextTable([("<b>", "1")])._repr_html_()


def test_the_animation_ends_where_the_simulation_does():
    film = plot.animation(DRIVE, frames=2, signal=qif.Tone(1.35, 0.5))
    assert "image/gif" in film._repr_html_()
    assert film._fig.axes[0].lines[-1].get_data_3d()[2][-1] == pytest.approx(0.9287101, abs=1e-6)


def test_a_comparison_saved_before_it_had_bands_and_maps_still_draws():
    table = qif.compare(2.0, 2.0, longest=1)
    old = table[
        [name for name in table if name.endswith(("_z", "_fidelity")) and "map" not in name]
    ]
    assert_allclose(plot.comparison(old).axes[0].lines[0].get_ydata(), table.response_z[0])
