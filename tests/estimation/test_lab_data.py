"""Data as labs have them: a contrast with an error, no error bars, a baseline, a lab's timing."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import qutip_qif as qif
from qutip_qif.estimation.least_squares import independent

ECHO_TIMES = np.geomspace(1, 12, 12)
ECHOES = [qif.hahn(t, pi_duration=0) for t in ECHO_TIMES]
FRINGES = {t: qif.ramsey(t, pi_duration=0) for t in np.linspace(0.05, 0.4, 12)}
PHASES = {p: qif.synthesize(qif.bandpass(1.5, 0.25, 4, phase=p)) for p in np.arange(10) / 3}


def echo(rms, tau, t=ECHO_TIMES):
    """A Hahn echo under Ornstein-Uhlenbeck noise, in closed form."""
    x = t / tau
    return np.exp(-((rms * tau) ** 2) * (x - 3 + 4 * np.exp(-x / 2) - np.exp(-x)))


def rms_of(pulls):
    return np.sqrt(np.mean(np.square(pulls)))


@given(st.integers(0, 100), st.floats(0, 50))
def test_whitening_gives_the_chi_square_of_the_whole_covariance(seed, size):
    own, shared = np.random.default_rng(seed).normal(size=(2, 5)) * [[1], [size]]
    covariance = np.eye(5) + np.outer(shared, shared)
    chi_square = own @ np.linalg.solve(covariance, own)
    assert np.sum(independent(own, shared) ** 2) == pytest.approx(chi_square)


def tone_pull(z, error, **options):
    tone = qif.estimate_tone(PHASES, z, error, frequency=1.5, max_amplitude=3, **options)
    return (tone.amplitude - 1) / tone.amplitude_error, tone


def shift_pull(z, error, **options):
    fit = qif.fit_scan(FRINGES, z, error, lambda w: {"detuning": w}, {"w": 2.2}, **options)
    return (fit["w"] - 2) / fit.errors["w"], fit


def rms_pull(z, error, **options):
    guess = qif.Lorentzian(0.3, 3.0)
    fit = qif.fit_spectrum(ECHOES, z, error, guess, fixed=["correlation_time"], **options)
    return (fit.models[0].rms - 0.2) / fit.errors[0]["rms"], fit


def amplitude_pull(z, error, **options):
    fit = qif.fit_decay(ECHO_TIMES, z, error, exponent=1, offset=0.2, **options)
    return (fit.amplitude - 0.7) / fit.amplitude_error, fit


ESTIMATORS = {
    tone_pull: lambda: qif.scan(PHASES, frequency=1.5, amplitude=1, phase=0.4).z.values,
    shift_pull: lambda: np.cos(2 * np.array(list(FRINGES))),
    rms_pull: lambda: echo(0.2, 3.0),
    amplitude_pull: lambda: 0.2 + 0.7 * np.exp(-ECHO_TIMES / 3),
}


@pytest.mark.filterwarnings("ignore:the error of .* that all the values share")
@pytest.mark.parametrize("pull", ESTIMATORS)
def test_every_estimator_takes_the_contrasts_error_as_common(pull):
    truth, random = ESTIMATORS[pull](), np.random.default_rng(1)
    data = [truth * random.normal(1, 0.03) + random.normal(0, 3e-3, truth.size) for _ in range(12)]
    assert 0.5 < rms_of([pull(z, 3e-3, scale_error=0.03)[0] for z in data]) < 1.6


@pytest.mark.parametrize("pull", ESTIMATORS)
def test_every_estimator_takes_errors_from_the_scatter_and_says_so(pull):
    truth, random = ESTIMATORS[pull](), np.random.default_rng(2)
    found = [pull(truth + random.normal(0, 0.01, truth.size), None) for _ in range(12)]
    assert 0.5 < rms_of([each for each, _ in found]) < 1.6
    assert found[0][1].from_scatter and not pull(truth, 0.01)[1].from_scatter


def test_a_readouts_values_carry_the_error_of_its_contrast():
    optics = qif.nv.Readout(contrast=0.3, contrast_error=0.012)
    data = optics.measure(ESTIMATORS[shift_pull](), shots=10**9, seed=1)
    assert optics.scale_error == pytest.approx(0.012 / (0.3 * 0.85))
    stated = shift_pull(np.array(data.z), data.z_error, scale_error=optics.scale_error)[1]
    for z in data.z, pickle.loads(pickle.dumps(data.z)):
        assert shift_pull(z, data.z_error)[1].errors == stated.errors
    assert shift_pull(np.array(data.z), data.z_error)[1].errors["w"] < 0.8 * stated.errors["w"]


def test_a_spectrum_reproduces_its_data_with_the_noise_outside_its_band():
    noise = [qif.OneOverF(0.5, 1e-2, 12), qif.White(0.02)]
    trains = [qif.cpmg(n, 8.0, pi_duration=0) for n in range(8, 25, 2)]
    z = np.array([qif.predict_decay(each, noise) for each in trains])
    noisy = z + np.random.default_rng(1).normal(0, 1e-3, z.size)
    for errors in 1e-3, None:
        found = qif.reconstruct_spectrum(trains, noisy, errors, frequencies=[0.5, 0.8, 1.1, 1.5])
        assert found.freedom == 5 and found.chi_square < 15 and found.from_scatter == (not errors)
        again = [qif.predict_decay(each, [found, *found.outside]) for each in trains]
        assert_allclose(again, z, atol=4e-3)
    assert np.abs([qif.predict_decay(each, found) for each in trains] - z).max() > 0.01
    assert pickle.loads(pickle.dumps(found)).outside == found.outside
    with pytest.raises(ValueError, match="errors are needed"):
        qif.reconstruct_spectrum(trains, noisy, None)


def test_what_was_inferred_reproduces_the_data_beside_a_line_between_the_frequencies():
    trains = [qif.cpmg(n, 8.0, pi_duration=0) for n in (16, 32, 48)]
    z = [qif.predict_decay(each, [qif.White(0.02), qif.NarrowLine(0.4, 2, 0.1)]) for each in trains]
    found = qif.reconstruct_spectrum(trains, z, 0.005)
    assert_allclose([qif.predict_decay(each, found.inferred) for each in trains], z, atol=0.02)


def test_a_common_error_reaches_a_decay_time_through_a_held_level_without_error_bars():
    t, random = np.linspace(0, 15, 30), np.random.default_rng(4)
    y = 1.03 * (0.5 + 0.4 * np.exp(-t / 11)) + random.normal(0, 1e-3, t.size)
    fit = qif.fit_decay(t, y, None, offset=0.5, exponent=1, scale_error=0.03)
    assert abs(fit.time - 11) < 3 * fit.time_error


@pytest.mark.parametrize("rescale", [False, True])
def test_a_baseline_is_fitted_beside_a_dip(rescale):
    f = np.linspace(0.8, 1.2, 41)
    sweep = {"frequency": f, "amplitude": 0.2}
    dip = qif.scan(qif.cpmg(24, 12.0), **sweep).z.values
    baseline = 0.05 - 0.8 * (f - 1) + 3 * (f - 1) ** 2
    y = (0.6 if rescale else 1) * dip + baseline + np.random.default_rng(1).normal(0, 0.01, f.size)

    def sample(amplitude):
        return sweep | {"amplitude": amplitude}

    fit = qif.fit_scan(
        qif.cpmg(24, 12.0), y, 0.01, sample, {"amplitude": 0.25}, baseline=2, rescale=rescale
    )
    assert abs(fit["amplitude"] - 0.2) < 3 * fit.errors["amplitude"] and fit.freedom == 37 - rescale
    assert_allclose(
        fit.data.baseline - fit.data.baseline.mean(), baseline - baseline.mean(), atol=0.015
    )


@pytest.mark.parametrize("seed", range(3))
def test_filter_functions_fit_a_decay_that_few_trajectories_would_bias(seed):
    def sample(rms):
        return {"noise": qif.Lorentzian(rms, 1.5), "trajectories": 100}

    fit = qif.fit_scan(ECHOES, echo(1.2, 1.5), 0.005, sample, {"rms": 1.0}, seed=seed)
    assert fit["rms"] == pytest.approx(1.2, abs=1e-3)


def test_filter_functions_are_given_up_where_the_simulation_disagrees():
    locks = {t: qif.spin_lock(1.0, t) for t in (3.0, 5.0, 7.0, 9.0)}

    def sample(rms):  # a coherent line turns a lock about two axes, far beyond the first order
        return {"noise": qif.NarrowLine(rms, 1.0, 0), "trajectories": 1000}

    truth = qif.scan(locks, **sample(0.6) | {"trajectories": 40_000}, seed=5)
    fit = qif.fit_scan(locks, truth.z, 0.02, sample, {"rms": 0.5})
    assert abs(fit["rms"] - 0.6) < 2 * fit.errors["rms"] and fit.chi_square < 6


@settings(max_examples=20)
@given(st.sampled_from([qif.cpmg, qif.xy8, qif.ur]), st.floats(0.02, 0.1), st.floats(1, 30))
def test_a_train_takes_any_spacing_that_holds_a_pulse(make, length, ratio):
    train = make(16, spacing=ratio * length, pi_duration=length)
    assert_allclose(np.diff(train.centers[1:-1]), ratio * length)
    assert train.centers[1] - length / 2 == pytest.approx(ratio * length / 2)
    assert train.duration == pytest.approx((16 * ratio + 1) * length)
    assert qif.scan(train).z == pytest.approx(1)


def test_a_baseline_is_never_a_polynomial_in_the_place_in_a_list():
    z = ESTIMATORS[shift_pull]()
    with pytest.raises(ValueError, match="numbers as labels"):
        qif.fit_scan(
            list(FRINGES.values()), z, 0.01, lambda w: {"detuning": w}, {"w": 2}, baseline=1
        )


def test_a_spacing_is_checked():
    assert qif.xy8(8, spacing=0.35, pi_duration=0.07, composite="knill").duration < 2.88
    with pytest.raises(ValueError, match="centre to centre"):
        qif.xy8(8, spacing=0.03)
    for arguments in {}, {"duration": 4, "spacing": 0.5}:
        with pytest.raises(TypeError, match="either"):
            qif.cpmg(8, **arguments)


def test_an_alternating_pair_is_subtracted_on_request():
    with open("pair.csv", "w") as file:
        file.write(
            "tau (us),signal,error,signal 2,error 2\n1,0.9,0.03,0.2,0.04\n2,0.7,0.3,0.4,0.4\n"
        )
    difference = qif.io.read_trace("pair.csv").difference()
    assert_allclose([difference.values, difference.errors], [[0.7, 0.3], [0.05, 0.5]])
    with pytest.raises(ValueError, match="one curve"):
        difference.difference()


@pytest.mark.study
def test_a_plans_errors_are_those_of_simulated_runs():
    """For white noise, whose readings are exact. benchmarks/spectroscopy.py has coloured noise."""
    noise, optics = qif.White(0.4), qif.nv.Readout()
    plan = qif.plan_spectrum(1, 2, noise, hours=0.02, points=3)["CPMG"]
    spent = sum(each.duration + 3 for each in plan.protocols.values()) + 3 * plan.references
    assert 2 * plan.shots * spent == pytest.approx(0.02 * 3.6e9, rel=1e-4)
    z, misses = qif.scan(plan.protocols, noise=noise).z.values, []
    for seed in range(16):
        data = optics.measure(z, plan.shots, seed=seed)
        reference = optics.measure(1, plan.shots * plan.references, seed=100 + seed)
        found = qif.reconstruct_spectrum(
            plan.protocols, data.z / reference.z, data.z_error, scale_error=reference.z_error
        )
        misses.append((found.values - plan.guess) / plan.errors)
    assert 0.7 < rms_of(misses) < 1.35


@pytest.mark.parametrize("errors", [0.01, None])
@pytest.mark.parametrize("seed", [1, str(2**40)])
def test_static_noise_is_fitted_without_the_scatter_of_few_draws(errors, seed):
    times = np.linspace(0.3, 5, 14)
    z = np.exp(-((0.5 * times) ** 2) / 2) + np.random.default_rng(3).normal(0, 0.01, times.size)

    def sample(rms):
        return {"noise": qif.QuasiStatic(rms), "trajectories": 20, "seed": seed}

    fit = qif.fit_scan(
        [qif.ramsey(t, pi_duration=0) for t in times], z, errors, sample, {"rms": 0.7}
    )
    assert abs(fit["rms"] - 0.5) < 3 * fit.errors["rms"] < 0.02
