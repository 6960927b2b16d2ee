import json
import pickle
import warnings

import numpy as np
import pytest
from common import PINK, lab_file
from numpy.testing import assert_allclose
from scipy import stats

import qutip_qif as qif
from qutip_qif import nv
from qutip_qif.estimation.detection import false_alarm_probability

READOUT = nv.Readout(0.03, 0.3)


def assert_calibrated(estimates, errors, truth):
    """No bias, and 68% coverage, each within three standard errors of the check itself."""
    estimates, errors = np.array(estimates), np.array(errors)
    n = len(estimates)
    assert np.all(np.abs(estimates.mean(axis=0) - truth) < 3.3 * estimates.std(axis=0) / n**0.5)
    covered = np.mean(np.abs(estimates - truth) < errors, axis=0)
    assert_allclose(covered, 0.683, atol=3.3 * (0.683 * 0.317 / n) ** 0.5)


def bank(centers, phases):
    pairs = [(f, p) for f in centers for p in phases]
    return {
        i: qif.synthesize(qif.bandpass(f, 0.25, 4.0, phase=p)) for i, (f, p) in enumerate(pairs)
    }


@pytest.mark.parametrize("amplitude", [1.0, 3.5])
@pytest.mark.study
def test_tone_estimates_are_unbiased_and_cover(amplitude):
    filters = bank([1.3, 1.5, 1.7], [0, 1, 2])
    z = qif.scan(filters, frequency=1.55, amplitude=amplitude, phase=0.6).z
    found = []
    for seed in range(120):
        data = READOUT.measure(z, 10**7, seed=seed)
        tone = qif.estimate_tone(
            filters, data.z, data.z_error, frequency=(1.4, 1.7), max_amplitude=5
        )
        found.append(
            [
                [getattr(tone, k + e) for k in ("amplitude", "phase", "frequency")]
                for e in ("", "_error")
            ]
        )
    assert_calibrated(*np.transpose(found, (1, 0, 2)), [amplitude, 0.6, 1.55])
    assert (tone.phase_period, tone.ambiguous) == (np.pi, False)


def test_linear_readout_gives_the_sign_and_allows_for_t1():
    filters, t1 = bank([1.5], [0, 0.8, 1.6, 2.4]), qif.Relaxation(10)
    x = qif.scan(filters, frequency=1.5, amplitude=0.7, phase=-2.5, noise=t1).x
    tone = qif.estimate_tone(filters, x, 0.003, frequency=1.5, readout="x", relaxation=t1)
    assert (tone.amplitude, tone.phase, tone.phase_period) == pytest.approx(
        (0.7, -2.5, 2 * np.pi), abs=1e-4
    )


def test_ambiguous_answers_say_so():
    filters = bank([1.5], [0, 0.8, 1.6, 2.4])
    z = qif.scan(filters, frequency=1.65, amplitude=1.0, phase=0.6).z
    for values, span in (z, (1.2, 1.8)), (np.ones(4), 1.5):
        with pytest.warns(qif.QIFWarning, match="ambiguous"):
            assert qif.estimate_tone(filters, values, 0.01, frequency=span).ambiguous
    two = bank([1.5], [0, np.pi / 2])
    z = qif.scan(two, frequency=1.5, amplitude=1.0, phase=0.6).z
    with pytest.warns(qif.QIFWarning, match="fits about as well"):
        tone = qif.estimate_tone(two, z, 0.01, frequency=1.5, max_amplitude=2)
    assert tone.alternatives[0].phase == pytest.approx(-tone.phase, abs=0.02)


def test_sensitivity_matches_the_textbook_formula():
    photons, contrast, gamma = 0.03, 0.3, 2 * np.pi * 28e9
    scatter = 2 * np.sqrt(photons * (1 - contrast / 2)) / (photons * contrast)
    expected = scatter * np.sqrt(7e-6) / (gamma * 4e-6 * 2 / np.pi)
    echo = qif.cpmg(7, 4.0, pi_duration=0)
    assert qif.sensitivity(echo, 7 / 8) == pytest.approx(expected, rel=1e-4)
    assert qif.sensitivity(echo, 7 / 8, noise=qif.White(1)) == pytest.approx(
        expected * np.e, rel=1e-4
    )
    assert qif.sensitivity(qif.idle(4), 1) == np.inf


@pytest.mark.study
def test_decay_and_rabi_fits_are_unbiased_and_cover():
    t, decays, rabis = np.linspace(0, 30, 40), [], []
    for seed in range(200):
        data = READOUT.measure(0.9 * np.exp(-((t / 11) ** 1.6)) + 0.05, 10**7, seed=seed)
        fit = qif.fit_decay(t, data.z, data.z_error if seed % 2 else None)
        decays.append([[fit.time, fit.exponent], [fit.time_error, fit.exponent_error]])
        data = READOUT.measure(
            np.exp(-t / 20) * np.cos(2 * np.pi * 0.23 * t + 0.2), 10**5, seed=seed
        )
        fit = qif.fit_rabi(t, data.z, data.z_error)
        rabis.append([fit.frequency, fit.frequency_error])
    assert_calibrated(*np.transpose(decays, (1, 0, 2)), [11, 1.6])
    assert_calibrated(*np.transpose(rabis), 0.23)


def test_fits_take_any_unit_and_warn_of_hopeless_data():
    t = np.linspace(1, 30, 30)[::-1]
    fit = qif.fit_decay(1e-9 * t, 1e6 * (2 - np.exp(-((t / 7) ** 3))))
    assert (fit.time, fit.exponent, fit.amplitude, fit(0)) == pytest.approx(
        (7e-9, 3, -1e6, 1e6), rel=1e-5
    )
    assert qif.fit_decay(t, np.exp(-t / 300), offset=0).time == pytest.approx(300, rel=1e-4)
    wave = 3 + np.exp(-t / 9) * np.cos(2 * t + 1)
    assert_allclose(qif.fit_rabi(t, wave)(t), wave, atol=1e-6)
    noise = np.random.default_rng(1).normal(size=30)
    with pytest.warns(qif.QIFWarning, match="do not determine"):
        qif.fit_decay(t, 1 - 1e-3 * t + 1e-3 * noise)
    with pytest.warns(qif.QIFWarning, match="no Rabi oscillation"):
        qif.fit_rabi(t, noise)


def test_decay_fit_against_published_fits():
    data = json.loads(lab_file("si_ramsey_echo_cpmg.json").read_text())
    agree, traces = [], data["echo_results"] + data["cpmg5_results_list"]
    with pytest.warns(qif.QIFWarning, match="trend or a wave|lower bound") as caught:
        fits = [qif.fit_decay(trace["x_data"], trace["amplitudes"]) for trace in traces]
    # Two wander slowly by a tenth of their height, and seven end before their decay does.
    bounds = ["lower bound" in str(each.message) for each in caught]
    assert (bounds.count(False), bounds.count(True)) == (2, 7)
    for trace, fit in zip(traces, fits):
        agree.append(
            abs(fit.time - trace["Decay time"]) < trace["Decay time_err"]
            and abs(fit.exponent - trace["Exponent"]) < trace["Exponent_err"]
        )
    assert (len(agree), sum(agree)) == (20, 20)


def test_rabi_fit_of_a_qudi_trace():
    trace = qif.io.read_trace(lab_file("hira_rabi.dat"))
    # Its minima are near 0.30 and 1.03 µs.
    with pytest.warns(qif.QIFWarning, match="χ² = 55.5 for 20"):
        assert qif.fit_rabi(*trace[:3]).frequency == pytest.approx(1 / 0.73, rel=0.04)


BACKGROUND, LINE = qif.OneOverF(0.15, 1e-2, 12), qif.NarrowLine(0.06, 2.4, 0.2)


@pytest.fixture(scope="module")
def survey():
    filters, t1 = qif.filter_bank(0.4, 3.2, 24.0), qif.Relaxation(2000)
    return (
        filters,
        qif.scan(filters, noise=[BACKGROUND, LINE, t1], trajectories=12000, seed=5),
        t1,
    )


@pytest.mark.study
def test_background_and_line_are_recovered_from_monte_carlo(survey):
    filters, data, t1 = survey
    spectrum = qif.reconstruct_spectrum(filters, data.z, data.z_error, relaxation=t1)
    f = spectrum.frequencies
    assert_allclose(spectrum.values, BACKGROUND.psd(f) + LINE.psd(f), rtol=0.15)
    assert (pickle.loads(pickle.dumps(spectrum)).errors == spectrum.errors).all()
    # It is a noise model like any other.
    probe = qif.cpmg(48, 10.0)
    truth = 1 - qif.predict_decay(probe, [BACKGROUND, LINE])
    assert 1 - qif.scan(probe, noise=spectrum, trajectories=4000, seed=1).z == pytest.approx(
        truth, rel=0.1
    )
    assert abs(qif.adapt(spectrum, (1, 1), 4.0).transfer(1)) > 1


@pytest.mark.study
def test_parametric_fit_of_the_same_data(survey):
    filters, data, t1 = survey
    guess = [qif.OneOverF(0.3, 1e-2, 12, 1.3), qif.NarrowLine(0.03, 2.33, 0.3)]
    fit = qif.fit_spectrum(filters, data.z, data.z_error, guess, relaxation=t1)
    for found, truth in zip(fit.models, (BACKGROUND, LINE)):
        assert found.arguments() == pytest.approx(truth.arguments(), rel=0.06)
    assert 0 < fit.errors[1]["frequency"] < 0.005


@pytest.mark.slow
def test_cpmg_read_as_one_peak_shows_a_ghost_and_qif_does_not():
    noise, duration = [BACKGROUND, qif.NarrowLine(0.08, 2.4, 0.02)], 24.0
    filters = qif.filter_bank(0.6, 1.0, duration)
    data = qif.scan(filters, noise=noise, trajectories=3000, seed=1)
    spectrum = qif.reconstruct_spectrum(filters, data.z, data.z_error)
    assert spectrum.psd(0.8) == pytest.approx(BACKGROUND.psd(0.8), rel=0.15)
    z = qif.scan(qif.cpmg(40, 25.0), noise=noise, trajectories=3000, seed=1).z
    usual = -np.log(float(z)) * np.pi**2 / (2 * 25.0)  # χ = (2/π²) S T
    assert usual > 5 * BACKGROUND.psd(0.8)


def _mix():
    """QIFs, pulse trains, and a Ramsey sequence that measures the slow noise."""
    filters = qif.filter_bank(0.5, 2.5, 8.0, spacing=0.5).values()
    return [*filters, *(qif.cpmg(n, 8.0) for n in (8, 16, 24, 32)), qif.ramsey(8.0)]


@pytest.mark.study
def test_a_mix_of_protocols_is_unbiased_and_covers():
    noise, grid, mix, found = qif.Lorentzian(0.4, 0.1), np.arange(1, 6) / 2, _mix(), []
    z = [qif.predict_decay(p, noise) for p in mix]
    for seed in range(24):
        data = READOUT.measure(z, 10**8, seed=seed)
        known = {"frequencies": grid, "tail_exponent": 2, "seed": seed}
        fit = qif.reconstruct_spectrum(mix, data.z, data.z_error, **known)
        found.append([fit.values - noise.psd(grid), fit.errors])
    misses, errors = np.transpose(found, (1, 0, 2))
    assert np.all(np.abs(misses.mean(axis=0)) < 3.3 * misses.std(axis=0) / 24**0.5)
    covered = np.mean(np.abs(misses) < errors)
    assert covered == pytest.approx(0.683, abs=3.3 * (0.683 * 0.317 / misses.size) ** 0.5)


@pytest.mark.slow
def test_corners_that_no_filter_resolves_shift_the_values_by_under_half_an_error():
    f, levels = [0, 0.5, 1, 1.5, 2, 2.5, 60], [0.06, 0.06, 0.03, 0.05, 0.02, 0.03, 0.03]
    z = [qif.predict_decay(p, qif.Tabulated(f, levels, "linear")) for p in _mix()]
    fit = qif.reconstruct_spectrum(_mix(), z, 2.5e-3, frequencies=f[1:-1], tail_exponent=0)
    assert np.all(np.abs(fit.values - levels[1:-1]) < fit.errors / 2)


@pytest.mark.study
def test_parametric_errors_cover():
    echoes, noise = (
        [qif.hahn(t, pi_duration=0) for t in (1, 2, 3, 4, 6)],
        qif.Lorentzian(0.6, 1.0),
    )
    z, found = [qif.predict_decay(p, noise) for p in echoes], []
    for seed in range(100):
        data = READOUT.measure(z, 10**8, seed=seed)
        fit = qif.fit_spectrum(echoes, data.z, data.z_error, qif.Lorentzian(1, 2))
        found.append([list(fit.models[0].arguments().values()), list(fit.errors[0].values())])
    assert_calibrated(*np.transpose(found, (1, 0, 2)), [0.6, 1.0])


def test_spectrum_is_never_negative_and_refuses_what_it_cannot_know():
    filters = qif.filter_bank(1, 3, 4.0)
    spectrum = qif.reconstruct_spectrum(filters, [1.01, 0.9, 1.0, 1.02, 0.99, 0.98], 0.01)
    assert spectrum.values.min() == 0 < spectrum.errors.min()
    with pytest.warns(qif.QIFWarning, match=r"values \[1\] have decayed"):
        qif.reconstruct_spectrum(filters, [0.9, 0.01, 0.9, 0.9, 0.9, 0.9], 0.01)
    with pytest.raises(ValueError, match="do not determine"):
        qif.reconstruct_spectrum(filters, [0.9] * 6, 0.01, frequencies=np.linspace(1, 3, 20))
    with pytest.raises(ValueError, match="between -1 and 1"):
        qif.reconstruct_spectrum(filters, [90] * 6, 1)


@pytest.mark.parametrize("duration", [2, 6, 20])
def test_sensitivity_follows_the_ramsey_closed_form_far_past_t2_star(duration):
    quiet = qif.sensitivity(ramsey := qif.ramsey(duration, pi_duration=0), 0)
    eta = qif.sensitivity(ramsey, 0, noise=qif.QuasiStatic(0.5**0.5))
    assert eta == pytest.approx(quiet * np.exp((duration / 2) ** 2), rel=1e-4)
    assert pickle.loads(pickle.dumps(eta)).error == eta.error < 1e-4 * eta


def test_sensitivity_with_real_pulses_is_right_or_says_that_it_cannot_tell():
    noise, ideal = qif.QuasiStatic(0.5**0.5), qif.ramsey(5, pi_duration=0)
    eta = qif.sensitivity(qif.ramsey(5, pi_duration=0.002), 0, noise=noise)
    assert eta == pytest.approx(qif.sensitivity(ideal, 0, noise=noise), rel=0.01)
    for noise in (qif.QuasiStatic(0.7), qif.OneOverF(0.7, 1e-3, 1)):
        with pytest.warns(qif.QIFWarning, match="resolve the slope"):
            assert qif.sensitivity(qif.ramsey(20), 0, noise=noise) == np.inf


@pytest.mark.study
@pytest.mark.parametrize("relaxation", [None, qif.Relaxation(8, 5, 0), qif.Relaxation(8)], ids=repr)
def test_spectroscopy_under_strong_slow_noise_at_any_temperature(relaxation):
    filters, noise = qif.filter_bank(0.5, 3, 4.0), [PINK, relaxation][: 2 - (relaxation is None)]
    data = qif.scan(filters, noise=noise, trajectories=4000, seed=1)
    found = qif.reconstruct_spectrum(filters, data.z, data.z_error, relaxation=relaxation)
    truth = 0.49 / np.log(1e4) / found.frequencies
    assert np.all(np.abs(found.values - truth) < 3 * found.errors)
    assert_allclose(found.values[1:], truth[1:], rtol=0.1)
    guess = qif.OneOverF(0.5, 1e-3, 10)
    fit = qif.fit_spectrum(filters, data.z, data.z_error, guess, relaxation=relaxation)
    assert fit.models[0].rms == pytest.approx(0.7, rel=0.04)


def test_fits_say_when_they_do_not_fit_and_offer_what_does():
    random, t = np.random.default_rng(1), np.linspace(0, 20, 60)
    fringes = random.normal(np.exp(-t / 7) * np.cos(2 * np.pi * 0.3 * t), 0.02)
    dip = random.normal(0.2 - 0.15 * np.exp(-(((t - 12) / 5) ** 2)), 0.004)
    for values in (fringes, dip, np.tanh(5 * (10 - t))):
        with pytest.warns(qif.QIFWarning, match="does not describe|on its bound"):
            qif.fit_decay(t, values)
    fit = qif.fit_decay(t, fringes, oscillating=True, exponent=1)
    assert abs(fit.time - 7) < 3 * fit.time_error < 0.5
    assert abs(fit.frequency - 0.3) < 3 * fit.frequency_error < 0.003
    assert (fit.exponent, fit.exponent_error) == (1, 0)
    assert np.std(fit(t) - fringes) < 0.025
    with pytest.warns(qif.QIFWarning, match="beats"):
        qif.fit_rabi(t, random.normal(np.cos(2 * t) + 0.5 * np.cos(2.9 * t), 0.02))


@pytest.mark.parametrize("jitter", [1e-8, 1e-5, 1e-3])
def test_repeated_sweeps_give_no_alias(jitter):
    random = np.random.default_rng(0)
    t = random.normal(np.tile(np.linspace(0.02, 1, 50), 3), jitter)
    y = random.normal(np.exp(-t) * np.cos(2 * np.pi * 15.6 * t), 0.03)
    assert qif.fit_rabi(t, y).frequency == pytest.approx(15.6, abs=0.02)


@pytest.mark.parametrize(
    "t",
    [
        np.r_[np.linspace(0, 1, 100), np.linspace(3, 4, 100)],
        np.r_[np.arange(0, 0.3, 0.005), np.arange(0.5, 10, 0.5)],
    ],
)
def test_a_rabi_fit_uses_the_densest_times(t):
    values = np.exp(-t / 2) * np.cos(2 * np.pi * 15.3 * t)
    fit = qif.fit_rabi(t, values + np.random.default_rng(0).normal(0, 0.02, t.size))
    assert fit.frequency == pytest.approx(15.3, abs=0.05)


def test_the_shot_noise_of_counts_is_no_misfit():
    t, warned = np.linspace(0, 30, 200), 0
    for seed in range(20):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            qif.fit_decay(t, np.random.default_rng(seed).poisson(1000 * np.exp(-t / 6) + 2))
        warned += len(caught)
    assert warned <= 1


def _under_static_noise(drive, fast, static):
    detunings = static * np.linspace(-6, 6, 121)
    z = qif.scan(drive, detuning=detunings, noise=fast, trajectories=500, seed=1).z
    return np.average(z, weights=np.exp(-((detunings / static) ** 2) / 2))


def test_rare_detunings_that_hit_the_pass_band_are_predicted():
    drive, fast = qif.filter_bank(1, 3, 4.0)[1.8], qif.OneOverF(0.4, 1e-2, 6)
    loss = 1 - qif.predict_decay(drive, [fast, qif.QuasiStatic(3)])
    assert loss == pytest.approx(1 - _under_static_noise(drive, fast, 3), rel=0.1)


@pytest.mark.slow
def test_spectroscopy_when_static_noise_reaches_the_pass_bands():
    bank, fast = qif.filter_bank(1, 3, 4.0), qif.OneOverF(0.4, 1e-2, 6)
    z = np.array([_under_static_noise(drive, fast, 3) for drive in bank.values()])
    found = qif.reconstruct_spectrum(bank, z, 0.03 * (1 - z))
    assert np.all(np.abs(found.values - fast.psd(found.frequencies)) < 3 * found.errors)


def test_no_tone_gives_an_upper_limit_that_a_stronger_tone_would_break():
    filters = bank([1.3, 1.5, 1.7], [0, 1, 2])
    z = np.random.default_rng(3).normal(1, 0.02, 9)
    with pytest.warns(qif.QIFWarning, match="no tone is detected"):
        tone = qif.estimate_tone(filters, z, 0.02, frequency=(1.3, 1.7))
    assert not tone.detected and tone.false_alarm > 0.01
    grid = {"frequency": np.linspace(1.3, 1.7, 41), "phase": np.linspace(0, np.pi, 60)}
    there = qif.scan(filters, amplitude=tone.upper_limit, **grid).z.values
    misfit = np.sum((there.T - z) ** 2, axis=-1).min() / 0.02**2
    assert misfit - tone.chi_square == pytest.approx(stats.chi2.ppf(0.95, 3), abs=0.2)


def test_the_false_alarm_probability_is_that_of_plain_draws():
    random, x = np.random.default_rng(1), np.linspace(0, 1, 12)
    templates = np.exp(-(((x - np.linspace(0, 1, 200)[:, None]) / 0.15) ** 2))
    directions = templates / np.linalg.norm(templates, axis=1, keepdims=True)
    counted = np.mean((random.normal(size=(50_000, 12)) @ directions.T).max(axis=1) > 2.5)
    assert false_alarm_probability(templates, 2.5) == pytest.approx(counted, rel=0.2)


def test_a_short_record_gives_a_bound_and_a_longer_one_the_profiles_interval():
    def record(end):
        t = np.linspace(0, end, 41)
        return t, np.exp(-t / 100) + np.random.default_rng(2).normal(0, 0.03, 41)

    with pytest.warns(qif.QIFWarning, match="only a lower bound"):
        qif.fit_decay(*record(40), 0.03, exponent=1)
    t, y = record(150)
    fit = qif.fit_decay(t, y, 0.03, exponent=1)

    def misfit(time):
        return np.linalg.lstsq(np.c_[np.exp(-t / time), 0 * t + 1], y, rcond=None)[1][0] / 0.03**2

    assert_allclose([misfit(end) - misfit(fit.time) for end in fit.intervals["time"]], 1, atol=0.08)
