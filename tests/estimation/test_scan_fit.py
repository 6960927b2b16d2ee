"""Fits through the simulation, and hyperfine lines in the everyday fits."""

import numpy as np
import pytest

import qutip_qif as qif
from qutip_qif import nv

T = np.linspace(0.05, 2, 28)
FRINGES = {t: qif.ramsey(t, pi_duration=0) for t in T}


def noisy(z, error, seed=1):
    return np.random.default_rng(seed).normal(z, error)


def shifted(shift):
    return {"detuning": shift}


def test_it_finds_the_right_fringe_with_the_error_of_the_closed_form():
    y = noisy(np.cos(23 * T), 0.05)
    fit = qif.fit_scan(FRINGES, y, 0.05, shifted, {"shift": 6}, bounds={"shift": (2, 40)})
    error = 0.05 / np.linalg.norm(T * np.sin(23 * T))
    assert fit.errors["shift"] == pytest.approx(error, rel=0.05)
    assert fit["shift"] == pytest.approx(23, abs=3 * error)
    assert fit.widening == 1 and not fit.alternatives and "shift" in str(fit)
    assert fit.data.fitted.values == pytest.approx(np.cos(fit.values["shift"] * T), abs=1e-5)


@pytest.mark.slow
def test_counts_are_rescaled():
    counts = noisy(900 + 150 * np.cos(7 * T), 10)
    with pytest.raises(ValueError, match="rescale"):
        qif.fit_scan(FRINGES, counts, 10, shifted, {"shift": 5})
    fit = qif.fit_scan(list(FRINGES.values()), counts, None, shifted, {"shift": 5}, rescale=True)
    for name, truth in {"shift": 7, "contrast": 150, "offset": 900}.items():
        assert abs(fit.values[name] - truth) < 3 * fit.errors[name] < 0.1 * truth


def test_noisy_values_without_error_bars_are_not_taken_for_counts():
    length, sweep = 0.1, np.linspace(-400, 400, 1201)
    speed = np.hypot(np.pi / length, sweep - 30)
    y = noisy(1 - 2 * (np.pi / length / speed * np.sin(speed * length / 2)) ** 2, 1.5)
    assert np.median(np.abs(y)) > 1.1

    def fit(values):
        flip, start = qif.pulse(np.pi, duration=length), {"line": 20}
        return qif.fit_scan(flip, values, None, lambda line: shifted(sweep - line), start)

    found = fit(y)
    assert abs(found["line"] - 30) < 3 * found.errors["line"] < 15
    for counts in np.random.default_rng(1).poisson(3, y.size), 100 * y:
        with pytest.raises(ValueError, match="rescale"):
            fit(counts)


def test_a_mirror_solution_is_named():
    y = noisy(np.cos(7 * T), 0.05)
    with pytest.warns(qif.QIFWarning, match="fit about as well"):
        fit = qif.fit_scan(FRINGES, y, 0.05, shifted, {"shift": 5}, bounds={"shift": (-9, 9)})
    assert fit.alternatives[0]["shift"] == pytest.approx(-fit.values["shift"], abs=0.01)


@pytest.mark.slow
def test_a_parameter_that_does_nothing_is_named():
    def sample(shift, colour):
        return shifted(shift)

    with pytest.warns(qif.QIFWarning, match="do not determine the colour"):
        fit = qif.fit_scan(
            FRINGES, noisy(np.cos(7 * T), 0.05), 0.05, sample, {"shift": 6, "colour": 1}
        )
    assert fit.unfixed == ["colour"] and fit.errors["colour"] == np.inf


def test_a_wrong_model_widens_the_errors_until_they_hold_the_truth():
    y = noisy(np.cos(7 * T + 0.15), 0.005)
    with pytest.warns(qif.QIFWarning, match="errors were widened"):
        fit = qif.fit_scan(FRINGES, y, 0.005, shifted, {"shift": 6})
    assert fit.widening > 10 and abs(fit.values["shift"] - 7) < 5 * fit.errors["shift"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"start": {"shift": 0}}, "give its bounds"),
        ({"bounds": {"shift": (6, 9)}}, "holds the start"),
        ({"bounds": {"depth": (1, 9)}}, "start lacks"),
        ({"values": np.zeros(7)}, "scan's shape"),
        ({"sample": lambda shift: qif.White(shift)}, "scan's keywords"),
    ],
)
def test_bad_input_names_its_cause(change, message):
    arguments = {"values": np.cos(T), "errors": 0.1, "sample": shifted, "start": {"shift": 5}}
    with pytest.raises((ValueError, TypeError), match=message):
        qif.fit_scan(FRINGES, **arguments | change)


@pytest.mark.slow
def test_a_depth_from_sampled_noise_is_not_biased_by_the_traces():
    f, line = np.linspace(2.0, 2.26, 15), {"gauss": 500, "density": 68}
    trains = {each: qif.cpmg(32, 16 / each, pi_duration=0) for each in f}
    z = [qif.predict_decay(p, nv.surface_spins("1H", depth=5, **line)) for p in trains.values()]

    def sample(depth):
        return {"noise": nv.surface_spins("1H", depth=depth, **line)}

    fit = qif.fit_scan(trains, noisy(z, 0.01), 0.01, sample, {"depth": 8})
    assert abs(fit.values["depth"] - 5) < 3 * fit.errors["depth"] < 0.3


@pytest.mark.study
def test_field_and_tilt_on_three_levels_from_a_start_that_is_off():
    trains = {t: qif.xy8(32, 32 * t, pi_duration=0.03) for t in np.linspace(0.2, 0.45, 300)}

    def sample(gauss, tilt):
        return {"model": nv.spin_one(gauss, polarization=0, tilt_degrees=tilt)}

    y = noisy(qif.scan(trains, **sample(300, 3)).z, 0.03)
    fit = qif.fit_scan(trains, y, 0.03, sample, {"gauss": 330, "tilt": 2})
    print(fit)
    for name, truth in {"gauss": 300, "tilt": 3}.items():
        assert abs(fit.values[name] - truth) < 3.5 * fit.errors[name] < 0.1 * truth


@pytest.mark.parametrize(
    ("isotope", "lines"), [("14N", [-2.16, 0, 2.16]), ("15N", [-1.515, 1.515])]
)
def test_a_ramsey_trace_with_hyperfine_lines_gives_t2_star(isotope, lines):
    t = np.linspace(0, 4, 160)
    fringes = np.mean([np.cos(2 * np.pi * (5.2 + each) * t + 0.3) for each in lines], axis=0)
    y = noisy(0.4 * fringes * np.exp(-((t / 1.8) ** 2)) + 0.5, 0.01)
    fit = qif.fit_decay(t, y, 0.01, oscillating=True, isotope=isotope)
    assert abs(fit.time - 1.8) < 3 * fit.time_error < 0.2
    assert abs(fit.frequency - 5.2) < 3 * fit.frequency_error < 0.02
    assert np.std(fit(t) - y) < 0.012


@pytest.mark.parametrize(
    ("lines", "known"),
    [
        ([-2.16, 0, 2.16], {"isotope": "14N"}),
        ([-1.515, 1.515], {"splitting": 3.03}),
        ([0, 3.03], {"isotope": "15N", "line": 0.5}),
    ],
)
def test_a_rabi_trace_with_hyperfine_lines_gives_the_bare_frequency(lines, known):
    t = np.linspace(0.05, 1, 80)
    pulses = {each: qif.pulse(2 * np.pi * 4 * each, duration=each) for each in t}
    y = noisy(qif.scan(pulses, noise=qif.Lines(2 * np.pi * np.array(lines))).z, 0.02)
    fit = qif.fit_rabi(t, y, 0.02, **known)
    assert abs(fit.frequency - 4) < 3 * fit.frequency_error < 0.03
    assert np.std(fit(t) - y) < 0.025
    with pytest.raises(ValueError, match="in µs"):
        qif.fit_rabi(t * 1e-6, y, isotope="14N")


def test_a_wall_of_refused_values_is_no_minimum():
    def sample(shift):
        if shift > 6.99:
            raise ValueError("too far")
        return shifted(shift)

    with pytest.warns(qif.QIFWarning, match="begins to raise a ValueError"):
        fit = qif.fit_scan(FRINGES, noisy(np.cos(7 * T), 0.05), 0.05, sample, {"shift": 6})
    assert fit.unfixed == ["shift"]


def test_a_good_start_is_kept_among_its_aliases():
    f = 2870 + np.linspace(-1, 1, 21)

    def sample(f0):
        return shifted(2 * np.pi * (f - f0))

    y = noisy(np.cos(2 * np.pi * (f - 2870.2)), 0.05)
    with pytest.warns(qif.QIFWarning) as caught:
        fit = qif.fit_scan(qif.ramsey(1, pi_duration=0), y, 0.05, sample, {"f0": 2870.1})
    assert fit.values["f0"] == pytest.approx(2870.2, abs=0.01)
    assert any("sparse" in str(each.message) for each in caught)


def test_the_unit_of_the_values_does_not_matter():
    b, fringe = np.linspace(-3, 3, 21), qif.ramsey(1, pi_duration=0)
    y, run = noisy(9 + np.cos(b + 1), 0.05), {"start": {"shift": 0.7}, "rescale": True}
    small, large = (
        qif.fit_scan(fringe, unit * y, None, lambda shift: shifted(b + shift), **run)
        for unit in (1e-9, 1e6)
    )
    assert small.values["shift"] == pytest.approx(large.values["shift"], abs=1e-4)
    assert small.errors["shift"] == pytest.approx(large.errors["shift"], rel=0.01)
