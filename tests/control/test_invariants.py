import math
import pickle

import numpy as np
import pytest
import qutip
from common import DRIVE, KERNEL, final
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import qutip_qif as qif

PI = np.pi


def check_invariant(drive):
    invariant, H = qif.Invariant(drive), drive.hamiltonian()
    operator, step = invariant.operator(), 1e-5
    times = drive.duration * np.array([0, 0.13, 0.5, 0.77, 1])
    for t in times[1:-1]:
        slope = (operator(t + step) - operator(t - step)) / (2 * step)
        assert (1j * qutip.commutator(H(t), operator(t)) + slope).norm() < 1e-5
    for t, U in zip(times, qutip.propagator(H, times, options=drive.solver_options())):
        assert_allclose(invariant.propagator(t).full(), U.full(), atol=1e-6)
        for value, ket in zip((0.5, -0.5), invariant.eigenstates(t)):
            assert (operator(t) * ket - value * ket).norm() < 1e-7


def angles(tilt, wiggle, first, second, power=2):
    def alpha(t):
        return PI + tilt * np.sin(PI * t / 4) ** power * (1 + wiggle * np.cos(PI * t))

    return (
        alpha,
        lambda t: -PI / 2 + first * np.sin(PI * t / 4) + second * np.sin(3 * PI * t / 2),
    )


@given(
    st.floats(0.01, 1.8) | st.floats(-1.8, -0.01),
    st.floats(-0.5, 0.5),
    st.floats(-0.7, 0.7),
    st.floats(-0.7, 0.7),
    st.sampled_from([2, 3, 4]),
)
def test_random_auxiliary_fields(tilt, wiggle, first, second, power):
    alpha, beta = angles(tilt, wiggle, first, second, power)
    drive = pickle.loads(pickle.dumps(qif.from_invariant(alpha, beta, 4.0)))
    check_invariant(drive)
    t = np.linspace(0.3, 3.7, 18)
    da, db = ((f(t + 1e-30j).imag * 1e30) for f in (alpha, beta))
    epsilon = db - da / (np.tan(alpha(t)) * np.tan(beta(t)))
    assert_allclose(drive.fields(t), [-epsilon, 0 * t, -da / np.sin(beta(t))], atol=1e-5)
    # Near an end, α' cot α → power / t.
    slope = first * PI / 4 + second * 3 * PI / 2
    assert drive.fields(0)[0, 0] == pytest.approx(-(1 + power) * slope, abs=2e-3)


def test_synthesized_drives_have_the_papers_phases():
    check_invariant(DRIVE)
    check_invariant(qif.synthesize(KERNEL, mapping="linear"))
    t = np.linspace(0, 4, 50)
    plus, minus = qif.Invariant(DRIVE).phases(t)
    assert_allclose(plus - minus, np.arcsin(KERNEL(t)), atol=1e-8)


def test_constant_alpha_is_the_qif():
    drive = qif.from_invariant(lambda t: math.pi, lambda t: math.asin(KERNEL(t)) - PI / 2, 4.0)
    assert final(drive, signal=qif.Tone(1.35, 0.5))[2] == pytest.approx(0.9287101, abs=1e-6)


@pytest.mark.parametrize(
    ("alpha", "beta"),
    [
        # α crosses π where β crosses -π/2
        (
            lambda t: PI + 0.5 * np.sin(PI * t / 4) ** 2 * (t - 1.7),
            lambda t: -PI / 2 + 0.3 * np.sin(PI * t / 4) * (t - 1.7),
        ),
        # α touches π there
        (
            lambda t: PI + 0.2 * np.sin(PI * t / 4) ** 2 * (t - 1.7) ** 2,
            lambda t: -PI / 2 + 0.3 * np.sin(PI * t / 4) * (t - 1.7),
        ),
        # α is within rounding of π for long stretches
        (
            lambda t: PI + 0.5 * np.exp(-10 * (t - 2) ** 2),
            lambda t: -PI / 2 + 0.3 * np.sin(PI * t),
        ),
    ],
)
def test_removable_limits(alpha, beta):
    check_invariant(qif.from_invariant(alpha, beta, 4.0))


def test_through_the_pole_of_the_sphere():
    # α' ∝ sin β keeps Δ finite where β crosses 0, at t = 1 and t = 3.
    def theta(t):
        return PI * np.sin(PI * t / 4) ** 2

    def alpha(t):
        return PI - PI / 2 * np.sin(theta(t))

    def beta(t):
        return theta(t) - PI / 2

    # At t = 2, α returns to π while cos β = 0, so that limit is removable too.
    drive = qif.from_invariant(alpha, beta, 4.0)
    check_invariant(drive)
    invariant = qif.Invariant(drive)
    assert abs(invariant.eigenstates(1.0)[0].overlap(qutip.basis(2, 0))) == pytest.approx(1)
    assert_allclose(invariant.angles(1.0), [PI / 2, 0], atol=1e-9)


@pytest.mark.parametrize(
    ("alpha", "beta", "message"),
    [
        (lambda t: 3.0, angles(0, 0, 0.3, 0)[1], "alpha must be π.*t = 0"),
        (lambda t: PI, lambda t: -PI / 2 + 0.1 * t, "beta must be -π/2.*t = 4"),
        (lambda t: PI + np.sin(PI * t / 4), lambda t: -PI / 2, "zero slope"),
        (*angles(0.5, 0, PI, 0), r"Δ is singular at t = 0\.66"),
        (
            lambda t: PI + 0.3 * np.sin(PI * t / 4) ** 2 * (t - 1.7),
            angles(0, 0, 0.3, 0)[1],
            r"ε is singular at t = 1\.7",
        ),
        (
            lambda t: PI + 0.3 * np.sin(PI * t / 4) ** 2 * (t - 1.7) ** 2,
            angles(0, 0, 0.3, 0)[1],
            r"ε is singular at t = 1\.7",
        ),
        (lambda t: PI, lambda t: -PI / 2 + 0.3 * (1.1 < t < 3), r"jumps.*t = (1\.1|3)"),
    ],
)
def test_refusals_name_the_time(alpha, beta, message):
    with pytest.raises(ValueError, match=message):
        qif.from_invariant(alpha, beta, 4.0)


def test_first_order_response_matches_the_solver_for_general_fields():
    alpha, beta = angles(0.9, 0.3, 0.4, 0.5)
    drive = qif.from_invariant(alpha, beta, 4.0)
    tones = [qif.Tone(0.6, a, 0.4) for a in (1e-2, -1e-2)]
    slope = (final(drive, signal=tones[0]) - final(drive, signal=tones[1])) / 2
    first = qif.predict_bloch(drive, tones[0], method="first_order") - final(drive)
    assert np.abs(slope).min() > 1e-4
    assert_allclose(first, slope, atol=1e-6)
    # The paper's amplitude A1 is the size of the turn about x.
    t = np.linspace(0, 4, 4001)
    signal = 1e-2 * np.cos(1.2 * PI * (t - 2) + 0.4)
    amplitude = np.trapezoid(signal * np.sin(alpha(t)) * np.cos(beta(t)), t)
    gap = np.subtract(*qif.Invariant(drive).phases(4.0))
    assert_allclose(first[1:], amplitude * np.array([-np.cos(gap), np.sin(gap)]), atol=1e-6)
