"""Estimators that are told of the sample."""

import warnings

import numpy as np
import pytest
from common import PINK
from numpy.testing import assert_allclose

import qutip_qif as qif

FILTERS = {
    i: qif.synthesize(qif.bandpass(f, 0.25, 4.0, phase=p))
    for i, (f, p) in enumerate((f, p) for f in (1.3, 1.5, 1.7) for p in (0, 1, 2))
}
TONE = {"frequency": 1.55, "amplitude": 1.0}


@pytest.mark.parametrize(
    "sample",
    [
        {"noise": [qif.Spread(1.0, 0.1), qif.Relaxation(50)]},
        {"noise": qif.Lines([-1, 2])},
        pytest.param({"noise": [PINK, qif.Spread(0.5)]}, marks=pytest.mark.slow),
        pytest.param({"model": qif.nv.spin_one(500, polarization=0.7)}, marks=pytest.mark.slow),
    ],
    ids=["spread", "lines", "noise", "model"],
)
def test_a_tone_is_found_on_a_known_sample(sample):
    z = qif.scan(FILTERS, **TONE, phase=0.6, **sample, trajectories=8000, seed=1).z
    with warnings.catch_warnings():  # a detuning tells a tone from its negative, but barely
        warnings.filterwarnings("ignore", "the tone is ambiguous")
        found = qif.estimate_tone(FILTERS, z, 0.005, frequency=1.55, max_amplitude=3, **sample)
    assert abs(found.amplitude - 1) < found.amplitude_error < 0.02
    assert abs(np.sin(found.phase - 0.6)) < found.phase_error


@pytest.mark.parametrize("frequency", [1.55, (1.3, 1.8)])
def test_a_tone_of_random_phase(frequency):
    z = qif.scan(FILTERS, **TONE, phase=np.arange(31) * 2 * np.pi / 31).z.mean("phase")
    found = qif.estimate_tone(FILTERS, z, 0.005, frequency=frequency, random_phase=True)
    assert_allclose([found.amplitude, found.frequency], [1, 1.55], atol=1e-3)
    assert np.isnan(found.phase) and 1 < found.upper_limit < 1.1
    with pytest.warns(qif.QIFWarning, match="no tone is detected"):
        qif.estimate_tone(FILTERS, 0 * z + 1, 0.005, frequency=frequency, random_phase=True)


@pytest.mark.parametrize(
    "known",
    [
        qif.Lines([0, 2 * np.pi * 3.03], [0.95, 0.05]),
        pytest.param(qif.Spread(1.0, 0.2), marks=pytest.mark.slow),
        pytest.param(qif.NarrowLine(0.05, 3.0, 0.3), marks=pytest.mark.slow),
    ],
    ids=["lines", "spread", "line"],
)
def test_what_is_known_leaves_no_ghost_in_a_spectrum(known):
    bank = qif.filter_bank(2.4, 3.6, 8.0)
    z = qif.scan(bank, noise=[qif.White(0.01), known], trajectories=20000, seed=1).z
    spectrum = qif.reconstruct_spectrum(bank, z, 3e-4, noise=known)
    assert np.all(np.abs(spectrum.values - 0.01) < 2.5 * spectrum.errors)
    assert np.all(spectrum.values < 0.02)  # unexplained, the lines read 0.2
    fit = qif.fit_spectrum(bank, z, 3e-4, qif.White(0.02), noise=known)
    assert abs(fit.models[0].level - 0.01) < 2 * fit.errors[0]["level"] < 1e-3


def test_a_bank_of_protected_filters_is_read_at_its_centres():
    bank = {f: qif.protect(qif.bandpass(f, 0.25, 4.0), park=5) for f in (1.0, 1.5, 2.0)}
    spectrum = qif.reconstruct_spectrum(bank, qif.scan(bank, noise=qif.White(0.01)).z, 1e-4)
    assert_allclose(spectrum.frequencies, list(bank), atol=0.02)
    assert np.all(np.abs(spectrum.values - 0.01) < 3 * spectrum.errors)
    with pytest.raises(ValueError, match="two or more"):
        qif.reconstruct_spectrum([bank[1.0]] * 2, [0.99, 0.99], 1e-4)


@pytest.mark.filterwarnings("ignore:the error of .* that all the values share", "ignore:the data")
def test_an_error_that_all_values_share_reaches_the_spectrum():
    trains = [qif.cpmg(n, 4.0, pi_duration=0) for n in (4, 8, 12)]
    random, pulls = np.random.default_rng(0), []
    for _ in range(12):
        z = np.exp(-0.1) * (1 + 0.04 * random.normal()) + 0.002 * random.normal(size=3)
        fit = qif.fit_spectrum(trains, z, 0.002, qif.White(0.1), scale_error=0.04)
        pulls.append((fit.models[0].level - 0.1) / fit.errors[0]["level"])
    assert 0.5 < np.sqrt(np.mean(np.square(pulls))) < 1.5
    with pytest.warns(qif.QIFWarning, match="all the values share"):
        found = qif.reconstruct_spectrum(
            trains, [1.02] * 3, 0.002, scale_error=0.04, tail_exponent=0
        )
    assert np.all(found.errors > 0.01)


def test_a_bank_under_a_rabi_limit_hears_more_and_bears_a_detuning():
    strong, plain = (qif.filter_bank(2, 2.4, 4.0, max_rabi=rabi) for rabi in (15.625, None))
    falls = [
        1 - qif.scan(bank[2], frequency=2, amplitude=0.1, detuning=1).z for bank in (strong, plain)
    ]
    assert list(strong) == list(plain) and falls[0] > 5 * falls[1]
