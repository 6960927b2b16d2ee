import multiprocessing
import os
import pickle
import signal
import subprocess
import sys
import threading
import tracemalloc
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
import qutip
import xarray
from common import DRIVE, PINK, final, vector
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import qutip_qif as qif
from qutip_qif.noise.modes import Modes
from qutip_qif.noise.traces import Sampler
from qutip_qif.simulation import jobs, scheduler
from qutip_qif.simulation.engine.lanes import Conditions, Lanes, Limits
from qutip_qif.simulation.engine.qubit import QubitEngine
from qutip_qif.theory.ensemble import Ensemble


@st.composite
def protocols(draw):
    kind, duration = draw(st.sampled_from(["qif", "train", "samples"])), draw(st.floats(2, 5))
    if kind == "qif":
        peak, phase = draw(st.floats(0.1, 0.99)), draw(st.floats(-3, 3))
        return qif.synthesize(
            qif.bandpass(draw(st.floats(1, 4)), 0.4, duration, phase=phase, peak=peak)
        )
    if kind == "train":
        return draw(st.sampled_from([qif.cp, qif.cpmg, qif.udd]))(
            draw(st.integers(1, 5)),
            duration,
            pi_duration=draw(st.sampled_from([0, 0.02, 0.1])),
            shape=draw(st.sampled_from(["square", "cosine", "gaussian"])),
        )
    fields = np.random.default_rng(draw(st.integers(0, 99))).normal(0, 8, (3, 7))
    interpolation = draw(st.sampled_from(["cubic", "linear", "hold"]))
    return qif.from_samples(np.linspace(0, duration, 7), fields, interpolation=interpolation)


@settings(max_examples=80)
@given(
    protocols(),
    st.tuples(
        st.floats(0, 8), st.floats(0, 20), st.floats(-4, 4), st.floats(-60, 60), st.floats(0, 2)
    ),
    st.none() | st.tuples(st.floats(0.1, 5), st.floats(0.1, 2), st.floats(0, 1)),
    st.sampled_from(
        [None, None, qif.OneOverF(3, 1e-3, 10), qif.Lorentzian(1, 0.5), qif.NarrowLine(2, 3)]
    ),
    st.integers(0, 99),
)
def test_batch_engine_equals_qutip(protocol, point, relaxation, field, seed):
    noise = [field] if field else []
    if relaxation:
        t1, ratio, excited = relaxation
        noise.append(qif.Relaxation(t1, ratio * t1, excited))
    state = (qutip.rand_ket if seed % 2 else qutip.rand_dm)(2, seed=seed)
    arguments = dict(zip(["frequency", "amplitude", "phase", "detuning", "drive_scale"], point))
    if not arguments["amplitude"]:
        arguments |= {"frequency": 0, "phase": 0}
    arguments |= {"noise": noise, "state": state, "seed": seed, "trajectories": 2}
    ours, theirs = (qif.scan(protocol, engine=e, **arguments) for e in ("batch", "qutip"))
    xarray.testing.assert_allclose(ours, theirs, atol=1e-6, rtol=0)


def test_relaxation_as_fast_as_the_drive_is_fourth_order():
    noise = qif.Relaxation(0.3, 0.1, 0)
    lock = qif.from_samples([0, 0.4, 0.5], [[9, 3, 1], [2, 8, 4], [1, 0, 5]])
    engine = QubitEngine(lock, Conditions(Ensemble.of(lock, noise), Limits()))
    maps = [engine.at_level(k, Lanes.quiet(np.array([Limits()]).T)) for k in (1, 2, 3)]
    ratio = np.abs(maps[0] - maps[1]).max() / np.abs(maps[1] - maps[2]).max()
    assert ratio == pytest.approx(16, rel=0.1)


@pytest.mark.parametrize("protocol", [qif.cpmg(300, 900.0, pi_duration=0), qif.cpmg(5, 900.0)])
def test_runs_longer_than_one_table(protocol):
    run = {"detuning": 25.0, "noise": qif.Relaxation(900, 700, 0.2), "drive_scale": 1.001}
    ours = vector(qif.scan(protocol, frequency=0.17, amplitude=0.01, **run))
    assert_allclose(ours, final(protocol, signal=qif.Tone(0.17, 0.01), **run), atol=1e-6)


def test_fidelity_is_qutips_process_fidelity():
    protocol, noise = qif.cpmg(3, 4.0), qif.Relaxation(9, 5, 0.1)
    options, c_ops = protocol.solver_options(), noise.collapse_operators()
    ideal = qutip.propagator(protocol.hamiltonian(), 4, options=options)
    real = qutip.propagator(protocol.hamiltonian(qif.Tone(0.4, 0.5, 1)), 4, c_ops, options=options)
    data = qif.scan(protocol, frequency=0.4, amplitude=0.5, phase=1, noise=noise)
    assert data.fidelity == pytest.approx(qutip.process_fidelity(real, ideal), abs=1e-6)


def test_dimensions_labels_and_netcdf():
    data = qif.scan(
        {2.5: DRIVE, 1: qif.hahn(4)},
        phase=[0, 1],
        frequency=[1, 2, 3],
        amplitude=0.5,
        detuning=[0.2],
    )
    assert data.z.dims == ("protocol", "frequency", "phase", "detuning")
    assert set(data) == {v + e for v in ("x", "y", "z", "fidelity") for e in ("", "_error")}
    point = data.sel(protocol=1, phase=1, frequency=2, detuning=0.2)
    assert_allclose(
        vector(point), final(qif.hahn(4), signal=qif.Tone(2, 0.5, 1), detuning=0.2), atol=1e-6
    )
    data.to_netcdf("scan.nc")
    xarray.testing.assert_equal(xarray.load_dataset("scan.nc"), data)


def ensemble(trajectories=3000, **arguments):
    both = {"qif": DRIVE, "echo": qif.hahn(3.0)}
    noise = [PINK, qif.Relaxation(100)]
    return qif.scan(
        both, detuning=[0, 1, 2], noise=noise, trajectories=trajectories, seed=7, **arguments
    )


@pytest.mark.slow
def test_one_seed_gives_one_result_whatever_runs_it(monkeypatch):
    expected = ensemble()
    with ThreadPoolExecutor(5) as pool:
        assert ensemble(executor=pool).identical(expected)
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        assert ensemble(executor=pool).identical(expected)
        xarray.testing.assert_allclose(
            ensemble(2, executor=pool, engine="qutip"), ensemble(2), atol=1e-6
        )
    monkeypatch.setattr(scheduler, "cores", lambda: 1)
    assert ensemble().identical(expected)
    monkeypatch.setattr("qutip_qif.simulation.engine.lanes._UNIT_LANES", 100)
    xarray.testing.assert_allclose(ensemble(), expected, atol=1e-13, rtol=0)


@pytest.mark.slow
def test_dask_cluster_with_a_worker_killed_mid_run():
    distributed = pytest.importorskip("distributed")
    settings = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with distributed.LocalCluster(**settings) as cluster, distributed.Client(cluster) as client:
        victim = next(iter(client.run(os.getpid).values()))
        executor, futures, unfinished = client.get_executor(), [], []
        submit, once = executor.submit, threading.Lock()

        def kill(_):
            if once.acquire(blocking=False):
                unfinished.append(sum(not future.done() for future in futures))
                os.kill(victim, signal.SIGKILL)

        def watched(*arguments):
            futures.append(submit(*arguments))
            futures[-1].add_done_callback(kill)
            return futures[-1]

        executor.submit = watched
        result = ensemble(12000, executor=executor)
        assert victim not in client.run(os.getpid).values()
    assert unfinished[0] > 0
    assert result.identical(ensemble(12000))


def test_a_task_for_a_worker_does_not_carry_the_whole_grid():
    axes = [np.zeros(1000), np.zeros(1000), *np.ones((3, 1))]
    job = jobs.Job(DRIVE, jobs.Request(jobs.Points(*axes)))
    assert len(pickle.dumps(job)) < 50_000


def test_no_two_trajectories_share_a_trace():
    sampler = Sampler(Modes.of(PINK, 4, 1), 4, seed=1)
    traces = sampler.draw(0, 1000)
    assert np.unique(traces[:, 5]).size == 1000
    assert (sampler.draw(100, 300) == traces[100:400]).all()
    assert not np.isin(
        Sampler(Modes.of(PINK, 4, 1), 4, seed=2).draw(0, 1000)[:, 5], traces[:, 5]
    ).any()


def test_memory_does_not_grow_with_trajectories(monkeypatch):
    monkeypatch.setattr(scheduler, "cores", lambda: 1)
    peaks = []
    for trajectories in (10, 4096, 40960):
        tracemalloc.start()
        qif.scan(DRIVE, noise=PINK, trajectories=trajectories, seed=1)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.2 * peaks[1]


@pytest.mark.slow
def test_ctrl_c_stops_a_scan_that_would_run_for_hours():
    script = """if True:
        import os, signal, threading, qutip_qif as qif
        signal.signal(signal.SIGINT, signal.default_int_handler)
        qif.scan(qif.idle(1))
        threading.Timer(1, os.kill, (os.getpid(), signal.SIGINT)).start()
        try:
            qif.scan(qif.cpmg(4, 2000), noise=qif.OneOverF(1, 1e-3, 10), trajectories=10**8)
        except KeyboardInterrupt:
            print([t.name for t in threading.enumerate() if "Executor" in t.name])
    """
    assert subprocess.check_output([sys.executable, "-c", script], text=True, timeout=120) == "[]\n"


@pytest.mark.slow
def test_works_with_nowhere_to_cache():
    script = """if True:
        from numba.core import caching
        def refuse(self): raise PermissionError
        caching._CacheLocator.ensure_cache_path = refuse
        import qutip_qif as qif
        from qutip_qif.simulation.engine import qubit_loops
        assert isinstance(qubit_loops.start._cache, caching.NullCache)
        print(float(qif.scan(qif.ramsey(1, pi_duration=0), detuning=1).z))
    """
    assert float(subprocess.check_output([sys.executable, "-c", script])) == pytest.approx(
        np.cos(1)
    )


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"protocols": []}, ValueError, "at least one"),
        ({"protocols": {}}, ValueError, "at least one"),
        ({"protocols": {1: DRIVE, "a": DRIVE}}, ValueError, "strings only"),
        ({"frequency": [1, np.nan]}, ValueError, "frequency must be finite"),
        ({"frequency": []}, ValueError, "at least one"),
        ({"frequency": 1.35e6, "amplitude": 1}, ValueError, "too large"),
        ({"detuning": 1e9}, ValueError, "too large"),
        ({"phase": np.zeros(10**4), "detuning": np.zeros(10**4)}, ValueError, "too large"),
        ({"engine": "fast"}, ValueError, "engine must be one of"),
        ({"seed": -1}, ValueError, "seed"),
    ],
)
def test_bad_input(arguments, error, message):
    with pytest.raises(error, match=message):
        qif.scan(**{"protocols": DRIVE} | arguments)
