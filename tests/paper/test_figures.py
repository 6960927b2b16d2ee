import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import find_peaks

from qutip_qif import paper


def dips(data):
    """Frequencies and depths of the dips in <σz>, deepest first."""
    loss = 1 - data.z.values
    peaks = find_peaks(loss)[0]
    peaks = peaks[np.argsort(-loss[peaks])]
    return data.frequency.values[peaks], loss[peaks]


def test_qif_has_one_peak_where_cpmg_has_side_lobes():
    f, depth = dips(paper.fig2b().data)
    assert f[0] == pytest.approx(1.35, abs=0.011)
    assert depth[1] / depth[0] < 0.01
    f, depth = dips(paper.fig2c().data)
    grid = np.arange(0.005, 4, 0.01)
    square_wave = (np.sin(4 * np.pi * grid) * (1 - 1 / np.cos(np.pi * grid)) / grid) ** 2
    assert f[:2] == pytest.approx(
        grid[find_peaks(square_wave, height=0.1 * square_wave.max())[0]], abs=0.02
    )
    assert depth[1] / depth[0] > 0.1


def test_qif_tunes_continuously_and_cpmg_in_steps():
    design, simulated, trains = paper.fig2d().data, paper.fig2e().data, paper.fig2f().data
    assert_allclose(design.gain.idxmax("frequency"), design.center, atol=0.011)
    assert_allclose(simulated.z.idxmin("frequency"), simulated.center, atol=0.021)
    assert_allclose(trains.z.idxmin("frequency"), trains.pulses / 8, atol=0.041)
    assert_allclose(paper.fig2f(fixed="spacing").data.z.idxmin("frequency")[2:], 1, atol=0.041)


def test_phase_response_is_sine_squared_and_the_delay_is_recovered():
    power = paper.fig3a().data.gain.sel(frequency=1.5) ** 2
    assert_allclose(power / power.max(), np.sin(power.filter_phase) ** 2, atol=1e-5)
    angle = np.arccos(paper.fig3b().data.z.sel(frequency=1.5).clip(max=1))
    assert_allclose(
        (angle / angle.max()) ** 2, np.sin(angle.filter_phase + np.pi / 8) ** 2, atol=0.03
    )
    fit = paper.fig3c().data
    assert abs(fit.delay - np.pi / 8) < 2 * fit.delay_error < 0.05


def test_amplitude_response_is_quadratic_and_then_saturates():
    loss = 1 - paper.fig3d().data.z
    assert loss[2] / loss[1] == pytest.approx(4, rel=0.01)
    assert loss.max() == pytest.approx(2, abs=0.01)
    assert float(loss.idxmax()) == pytest.approx(
        np.pi / (np.sqrt(2 * float(loss[1])) / 0.1), rel=0.03
    )


def test_both_bands():
    gain = paper.fig3e().data.gain
    assert gain.frequency.values[find_peaks(gain, height=0.1)[0]] == pytest.approx(
        [1.5, 2.5], abs=0.011
    )
    f, depth = dips(paper.fig3f().data)
    assert sorted(f[:2]) == pytest.approx([1.5, 2.5], abs=0.021)
    assert depth[1] / depth[0] > 0.95


def test_drive_errors_collapse_cp_but_not_cpmg():
    z = paper.fig4a().data.z
    assert_allclose(z.sel(protocol="QIF"), 1, atol=1e-6)
    assert_allclose(z.sel(protocol="CP-32"), np.cos(32 * np.pi * z.drive_scale), atol=1e-6)
    tilt = np.cos(np.pi * z.drive_scale / 2) * np.sin(16 * np.pi * z.drive_scale)
    assert_allclose(z.sel(protocol="CPMG-32"), 1 - 2 * tilt**2, atol=1e-6)


@pytest.mark.slow
def test_decay_times():
    data = paper.fig4b().data
    times = data.decay_time
    assert_allclose(times.sel(protocol=["CPMG-8", "CPMG-16"]), [70, 140], rtol=0.03)
    assert_allclose(times.sel(protocol=["idle", "QIF, 1 MHz, fixed cutoff"]), 4000, rtol=0.02)
    assert times.sel(protocol="QIF, centre and cutoff ∝ 1/duration") < 100
    early = data.fidelity.sel(duration=30, method="nearest")
    assert (
        early.sel(protocol="QIF, 1 MHz, fixed cutoff") < 0.6 < 0.95 < early.sel(protocol="CPMG-8")
    )


def test_supplement():
    data = paper.figs1().data
    error = abs(data.second_order - data.z).max("frequency") / (1 - data.z).max("frequency")
    assert_allclose(error, [1.27e-4, 1.27e-2], rtol=0.05)
    assert paper.figs2().data.epsilon.sel(mapping="exact").max() == pytest.approx(7.469, abs=2e-3)


def test_true_cpmg_collapses_too_over_the_papers_range():
    z = paper.fig4a().data.z
    worst = [
        z.sel(drive_scale=slice(1 - e - 1e-9, 1 + e + 1e-9)).min("drive_scale")
        for e in (0.2, 0.3, 0.5)
    ]
    assert [float(w.sel(protocol="CPMG-32")) for w in worst] == pytest.approx(
        [0.88, 0.63, 0.10], abs=0.006
    )
    assert worst[-1].sel(protocol="QIF") == pytest.approx(1, abs=1e-6)


def test_panels_show_the_papers_quantities_and_pages_hold_them_all():
    page = paper.fig2()
    data = page.data
    assert float(data.b_contrast_change.idxmax()) == pytest.approx(1.35, abs=0.011)
    assert_allclose(data.b_contrast + data.b_contrast_change, 0.3 / 0.85, atol=0.04)
    assert_allclose(data.c_acquired_phase, 0.45 * np.sqrt(data.c_filter), atol=0.02)
    labels = [ax.get_ylabel() for ax in page.figure.axes]
    assert sum("contrast" in text for text in labels) == labels.count("phase (rad)") == 2
