"""The hierarchy beside trajectories and a hand-set call; and how averages over a sample grow."""

from functools import partial

import numpy as np
import qutip
from harness import race
from qutip.solver.heom import BosonicBath, HEOMSolver
from scipy import optimize, special

import qutip_qif as qif

FIELD, T1 = qif.OneOverF(0.7, 1e-3, 10), qif.Relaxation(40, excited_population=0)
_DRAWN = 20_000


def _hand_set(protocol: qif.Protocol) -> float:
    """⟨σz⟩ from five exponentials that fit the Ramsey phase, at depth 6, with no check."""
    rates, t = np.geomspace(0.03, 30, 5), np.linspace(0.02, 4, 200)
    lags = (np.arange(4000) + 0.5) / 1000
    cosines = [special.sici(2 * np.pi * f * lags)[1] for f in (FIELD.high, FIELD.low)]
    correlation = FIELD.rms**2 * np.subtract(*cosines) / np.log(FIELD.high / FIELD.low)
    variances = 2e-3 * (t[:, None] - lags).clip(0) @ correlation
    columns = 2 * (np.expm1(-np.outer(t, rates)) + np.outer(t, rates)) / rates**2
    weights = optimize.nnls(columns / variances[:, None], np.ones(t.size))[0]
    bath = BosonicBath(qutip.sigmaz() / 2, weights, rates, [], [])
    options = protocol.solver_options() | {"progress_bar": "", "atol": 1e-8, "rtol": 1e-8}
    generator = qutip.liouvillian(protocol.hamiltonian(), T1.collapse_operators())
    run = HEOMSolver(generator, bath, 6, options=options).run(qutip.fock_dm(2, 0), [0, 4])
    return float(qutip.expect(qutip.sigmaz(), run.final_state).real)


def hierarchy() -> None:
    """A whole channel under 1/f and T1. The hand-set call gives one state of it."""
    print("\n| protocol | hierarchy | its error | hand-set call | traces at that error |")
    drive = qif.synthesize(qif.bandpass(1.35, 0.25, 4.0))
    exact = partial(qif.channel, noise=[FIELD, T1], method="heom", progress=False)
    drawn = partial(exact, method="trajectories", trajectories=_DRAWN, seed=1)
    for name, protocol in ("QIF", drive), ("CPMG", qif.cpmg(8, 4.0)):
        calls = (partial(lambda p, f=f: f(p), protocol) for f in (exact, _hand_set, drawn))
        ours, by_hand, traces = race(*calls, seconds=4)
        error = exact(protocol).error
        traces *= (drawn(protocol).error / error) ** 2
        print(
            f"| {name} | {ours:.2g} s | {error:.0e} | {by_hand / ours:.2g}× | "
            f"{traces / ours:.2g}× |"
        )


def sample_growth() -> None:
    """Ten times the duration, where the result is averaged over a sample."""
    protons = qif.nv.surface_spins("1H", gauss=500, depth=10, density=68)
    bath = qif.nv.bath(t2_star=2, t2=100)
    under = partial(qif.scan, progress=False)
    works = {
        "echo, Lorentzian spread": lambda k: under(
            qif.hahn(10 * k), noise=qif.Spread(0.5, shape="lorentzian")
        ),
        "XY8, box spread": lambda k: under(qif.xy8(80 * k, 40 * k), noise=qif.Spread(6.28, 0.2)),
        "averaging_time, bath": lambda k: qif.averaging_time(
            qif.xy8(16 * k, 8 * k / protons.frequency), protons, noise=bath
        ),
    }
    for name, work in works.items():
        small, large = race(*(partial(lambda k, work=work: work(k), k) for k in (1, 10)), seconds=2)
        print(f"| {name} | {small:.2g} s | {large / small:.2g}× |", flush=True)
