import numpy as np
import pytest
from numpy.testing import assert_allclose

import qutip_qif as qif


def test_comparison_against_closed_forms():
    table = qif.compare(
        1.0, 4.0, noise=[qif.QuasiStatic(0.707)], longest=2, trajectories=2000, seed=1
    )
    row = {name: table.sel(protocol=name) for name in table.protocol.values}
    assert list(row) == ["QIF", "protected QIF", "CPMG", "XY8", "spin lock", "idle"]
    assert table.peak_rabi.max() <= 15.625 + 1e-9
    assert row["CPMG"].gain == pytest.approx(8 / np.pi, rel=0.01)
    assert row["spin lock"].gain == pytest.approx(2, rel=0.01)
    assert row["CPMG"].harmonic_db == pytest.approx(20 * np.log10(1 / 3), abs=0.5)
    assert row["CPMG"].energy == pytest.approx(9 * np.pi**2 / 0.032)
    assert row["QIF"].sidelobe_db < -45 < -14 < row["XY8"].sidelobe_db
    assert row["QIF"].drive_tolerance == 0.5 > row["CPMG"].drive_tolerance
    assert row["QIF"].detuning_tolerance < 1 < row["protected QIF"].detuning_tolerance
    assert_allclose(
        row["idle"].decay_fidelity, (1 + np.exp(-0.25 * np.array([16, 64]))) / 2, atol=0.02
    )


def test_comparison_warns_when_it_cannot_be_fair():
    with pytest.warns(qif.QIFWarning, match="a duration of 2.96296 is fair"):
        table = qif.compare(1.35, 4.0, longest=1)
    # Eleven pulses respond to a sine, and are credited with it.
    assert table.response_z.sel(protocol="CPMG").sel(frequency=1.375, method="nearest") < 0.85
