"""Results that once lay outside their stated error, each against an independent value."""

import os
import signal
import subprocess
import sys
import threading
import time
import warnings

import numpy as np
import pytest
import qutip
from common import DRIVE, PINK
from scipy.linalg import expm
from scipy.optimize import curve_fit

import qutip_qif as qif
from qutip_qif.simulation.engine.lanes import Loops


def stretches(train):
    edges = np.unique([0, *train.breakpoints, train.duration])
    return zip(np.diff(edges), train.fields((edges[1:] + edges[:-1]) / 2).T)


def test_drawn_lorentzian_keeps_its_tails():
    train, width = qif.xy8(200, 100.0), 0.1
    step = 2 * np.pi / (train.duration + 12 / width)
    d = step * np.arange(-int(600 / step), int(600 / step) + 1)
    up, down = np.ones(d.size, complex), np.zeros(d.size, complex)
    for t, (x, y, _) in stretches(train):
        turn = t * np.sqrt(x * x + y * y + d * d)
        s = t / 2 * np.sinc(turn / (2 * np.pi))
        u, w = np.cos(turn / 2) - 1j * s * d, -1j * s * (x + 1j * y)
        up, down = u * up - w.conj() * down, w * up + u.conj() * down
    loss = 2 * abs(down) ** 2 @ (width / np.pi / (width**2 + d**2) * step)
    noise = [qif.Spread(width, shape="lorentzian"), qif.NarrowLine(1e-6, 0.01)]
    data = qif.scan(train, noise=noise, trajectories=600, seed=1, progress=False)
    assert abs(1 - data.z - loss) < 3 * data.z_error < loss / 2


@pytest.mark.parametrize("made", [lambda p: p, lambda p: qif.stretch(p, 1.0)])
def test_random_phases_carry_their_scatter(made):
    errors = {"detuning": 8, "drive_scale": 0.85}
    true = qif.scan(qif.random_xy8(32, 16.0, variants=512), **errors).fidelity
    draws = [qif.scan(made(qif.random_xy8(32, 16.0, seed=k)), **errors) for k in range(20)]
    pulls = [float((each.fidelity - true) / each.fidelity_error) for each in draws]
    # The draws cover the circle evenly, so they scatter less than independent ones would.
    assert 0.1 < np.sqrt(np.mean(np.square(pulls))) < 1.2


def test_averaging_time_carries_the_scatter_of_random_phases():
    line, noise = qif.NarrowLine(0.01, 1), qif.Lines([8.0])
    times = [
        qif.averaging_time(qif.random_xy8(32, 16, seed=k), line, noise=noise) for k in range(6)
    ]
    assert 0.2 < np.std(times, ddof=1) / np.mean([each.error for each in times]) < 2


def test_two_levels_warn_where_three_differ():
    train, gauss, state = qif.xy8(256, 256 / 3), 300, np.array([1, 0, 0], complex)
    for t, (x, y, _) in stretches(train):
        o, far = (x + 1j * y) / 2, 1.5 * np.pi + 2 * np.pi * 5.6 * gauss
        H = np.array([[np.pi / 2, o.conj(), o.conj()], [o, -np.pi / 2, 0], [o, 0, far]])
        state = expm(-1j * t * H) @ state
    model = qif.nv.spin_one(gauss, isotope=None, levels=2)
    with pytest.warns(qif.QIFWarning, match="levels=3"):
        z = qif.scan(train, model=model, detuning=np.pi).z
    assert z - (abs(state[0]) ** 2 - abs(state[1]) ** 2) > 0.2


@pytest.mark.parametrize(
    ("t2", "given"),
    [(300, {"t2": 300, "t1": 400, "exponent": 2}), (30, {"t2": {1: 30, 8: 120}, "exponent": 1.2})],
)
def test_a_bath_has_its_exponent_or_warns(t2, given):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        bath = qif.nv.bath(t2_star=2, **given)
    t = t2 * np.linspace(0.2, 1.6, 8)
    z = [qif.predict_decay(qif.hahn(each, pi_duration=0), bath) for each in t]
    found = curve_fit(lambda t, time, p: np.exp(-((t / time) ** p)), t, z, [t2, 2])[0][1]
    assert bool(caught) == (abs(found - given["exponent"]) > 0.15)


def test_fit_scan_does_not_blame_the_model_for_its_own_sampling():
    x, ramsey = np.linspace(-3, 5, 16), qif.ramsey(1.0, pi_duration=0)

    def sample(rms):
        return {"detuning": x, "noise": qif.QuasiStatic(rms)}

    for seed in range(4):
        z = np.cos(x) * np.exp(-0.32) + 0.003 * np.random.default_rng(seed).normal(size=16)
        qif.fit_scan(ramsey, z, 0.003, sample, {"rms": 1}, seed=seed, progress=False)
    with pytest.warns(qif.QIFWarning, match="does not describe"):
        qif.fit_scan(ramsey, z + 0.03, 0.003, sample, {"rms": 1}, seed=0, progress=False)


def test_fit_scan_keeps_its_size_limit():
    x = np.linspace(-3, 3, 100_001)
    with pytest.raises(ValueError, match="100,?000"):
        qif.fit_scan(qif.hahn(1.0), 0 * x, 0.1, lambda a: {"detuning": x + a}, {"a": 1})


def test_a_recorded_seed_can_be_given_back():
    options = {"noise": PINK, "trajectories": 20}
    first = qif.scan(qif.hahn(4.0), seed=20250102030405, **options)
    assert first.identical(qif.scan(qif.hahn(4.0), seed=first.attrs["seed"], **options))


def test_the_best_at_the_edge_of_a_list_says_so():
    trains = {n: qif.xy8(n, n / 2) for n in (8, 16)}
    with pytest.warns(qif.QIFWarning, match="a larger one may be quicker"):
        seconds = qif.averaging_time(trains, qif.NarrowLine(1e-3, 1))
    assert (seconds.best, seconds.best_at_edge) == (16, 1)


def test_a_model_from_before_neglected_couplings_runs():
    model = qif.transmon(-200)
    old = qif.Model.__new__(qif.Model)
    fields = "static", "drive", "signal", "lowering", "spectator", "carrier"
    old.__setstate__({name: getattr(model, name) for name in fields})
    assert qif.scan(qif.hahn(1.0), model=old).z == qif.scan(qif.hahn(1.0), model=model).z


def test_stochastic_solvers_run_with_the_step_that_the_docstring_names():
    train = qif.xy4(4, 0.4)
    options = {"dt": train.solver_options()["max_step"] / 200, "progress_bar": ""}
    run = train.hamiltonian(), qutip.basis(2, 0), [0, 0.4]
    out = qutip.smesolve(*run, sc_ops=[1e-6 * qutip.sigmaz()], ntraj=1, options=options, seeds=1)
    assert qutip.expect(qutip.sigmaz(), out.final_state) == pytest.approx(1, abs=0.02)


def test_a_logarithmic_sweep_that_covers_the_carrier_is_called_coarse():
    f = np.geomspace(1, 3500, 301)
    with pytest.warns(qif.QIFWarning, match="more closely there"):
        same = qif.distort(DRIVE, response=(f, 0 * f + 0.8), carrier=2870)
    assert same.peak_rabi == pytest.approx(DRIVE.peak_rabi, rel=0.01)  # calibrated at the carrier


def test_a_protocol_prints_on_a_cp1252_console():
    code = "import qutip_qif as q; k = q.bandpass(1, .2, 4); print(q.synthesize(k), q.xy8(8, 4))"
    environment = os.environ | {"PYTHONIOENCODING": "cp1252"}
    done = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True)
    assert (done.returncode, done.stderr) == (0, b"")


def test_ctrl_c_stops_a_scan_between_its_slices(monkeypatch):
    """The scan would take minutes; few calls of the loop may follow the signal."""
    from qutip_qif.simulation.engine import qubit

    calls, loops = [], qubit._loops()
    advance = loops.advance

    def counted(*arguments):
        calls.append(None)
        if len(calls) == 3:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
            time.sleep(0.2)
        return advance(*arguments)

    monkeypatch.setattr(loops, "advance", counted)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    drive = qif.synthesize(qif.bandpass(1.35, 0.25, 400.0))
    with pytest.raises(KeyboardInterrupt):
        qif.scan(drive, noise=qif.Spread(60, 0.5), progress=False)
    assert len(calls) < 200


def test_an_interrupt_that_numba_disguises_is_passed_on():
    def loop():
        raise SystemError("returned a result with an exception set") from KeyboardInterrupt()

    with pytest.raises(KeyboardInterrupt):
        Loops._heard(loop)()
