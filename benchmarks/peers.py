"""The peers, written as a competent user would write them.

Each takes a ``setting`` that trades speed for accuracy. The harness picks the fastest setting
that meets the error bound.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import qutip

import qutip_qif as qif

SX, SY, SZ = (op.to("dense") for op in (qutip.sigmax(), qutip.sigmay(), qutip.sigmaz()))
ZERO = qutip.basis(2, 0)
METHODS = ("adams", "vern7")
TOLERANCES = (1e-6, 1e-7, 1e-8, 1e-9, 1e-10, 1e-11, 1e-12)
#: (method, tolerance, samples to a cycle of the fastest frequency)
SETTINGS = list(itertools.product(METHODS, TOLERANCES, (6, 12, 24)))
TIGHT = ("vern9", 1e-13, 48)
Setting = tuple[str, float, int]


def _options(setting: Setting) -> dict[str, Any]:
    method, tolerance, _ = setting
    return {"method": method, "atol": tolerance, "rtol": tolerance, "nsteps": 10**9}


def _grid(start: float, stop: float, top: float, setting: Setting) -> np.ndarray:
    return np.linspace(start, stop, int((stop - start) * top * setting[2]) + 8)


def _spline(values: np.ndarray, t: np.ndarray, setting: Setting) -> Any:
    return qutip.coefficient(values, tlist=t, order=5 if setting == TIGHT else 3)


def sesolve_row(drive: qif.Protocol, tones: Sequence[float], setting: Setting) -> np.ndarray:
    """Final ⟨σz⟩ for each tone of amplitude 0.5, with the drive's coefficient made once."""
    t = _grid(0, drive.duration, 8, setting)
    control = [SX / 2, _spline(drive.fields(t)[0], t, setting)]
    z = []
    for f in tones:
        tone = _spline(0.5 * np.cos(2 * np.pi * f * (t - drive.duration / 2)), t, setting)
        H = qutip.QobjEvo([control, [SZ / 2, tone]])
        out = qutip.sesolve(H, ZERO, [0, drive.duration], options=_options(setting))
        z.append(qutip.expect(SZ, out.final_state))
    return np.array(z)


def mesolve_traces(
    protocol: qif.Protocol, traces: Sequence[Any], c_ops: list[qutip.Qobj], setting: Setting
) -> np.ndarray:
    """Final ⟨σz⟩ for each trace, piece by piece. Drawing the traces is not charged."""
    pieces = []
    for start, stop in itertools.pairwise(protocol.breakpoints):
        t = _grid(start, stop, 10, setting)
        if protocol.breakpoints.size > 2:
            x, y, _ = protocol.fields([(start + stop) / 2])[:, 0]
            pieces.append((t, (x * SX + y * SY) / 2))
        else:
            pieces.append((t, [SX / 2, _spline(protocol.fields(t)[0], t, setting)]))
    z = []
    for trace in traces:
        state = ZERO.proj()
        for t, control in pieces:
            H = qutip.QobjEvo([control, [SZ / 2, _spline(trace(t), t, setting)]])
            state = qutip.mesolve(
                H, state, t[[0, -1]], c_ops, options=_options(setting)
            ).final_state
        z.append(qutip.expect(SZ, state))
    return np.array(z)


def dynamiqs_map(centers: np.ndarray, tones: np.ndarray, setting: tuple[str, float]) -> Any:
    """Return a compiled function for the map, batched and in double precision."""
    import dynamiqs as dq
    import jax
    import jax.numpy as jnp

    dq.set_precision("double")

    def theta(t: Any, center: Any) -> Any:
        x = t - 2
        envelope = 0.9 * jnp.sinc(0.5 * x) * (0.54 + 0.46 * jnp.cos(jnp.pi * x / 2))
        return jnp.arcsin(envelope * jnp.cos(2 * jnp.pi * center * x))

    @jax.jit
    def run(centers: Any, tones: Any) -> Any:
        rate = jax.vmap(jax.grad(theta), (None, 0))
        H = dq.modulated(lambda t: -rate(t, centers)[:, None], dq.sigmax() / 2)
        H += dq.modulated(
            lambda t: 0.5 * jnp.cos(2 * jnp.pi * tones * (t - 2))[None], dq.sigmaz() / 2
        )
        method = getattr(dq.method, setting[0])(rtol=setting[1], atol=setting[1])
        out = dq.sesolve(
            H,
            dq.basis(2, 0),
            jnp.array([0.0, 4.0]),
            exp_ops=[dq.sigmaz()],
            method=method,
            progress_meter=False,
        )
        return out.expects[..., 0, -1].real

    return lambda: np.asarray(run(centers, tones))


def filter_functions_sum(drive: qif.Protocol, f: np.ndarray, segments: int = 1000) -> np.ndarray:
    """F_x + F_y + F_z from the filter_functions package."""
    import filter_functions as ff

    step = drive.duration / segments
    field = drive.fields((np.arange(segments) + 0.5) * step)[0]
    pulse = ff.PulseSequence(
        [[SX.full() / 2, field]], [[SZ.full() / 2, np.ones(segments)]], np.full(segments, step)
    )
    return 2 * pulse.get_filter_function(2 * np.pi * f)[0, 0].real
