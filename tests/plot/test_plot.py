import numpy as np
import pytest
from common import DRIVE, KERNEL, closed_form
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import qutip_qif as qif
from qutip_qif import plot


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
