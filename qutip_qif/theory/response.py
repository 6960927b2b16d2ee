"""The response to a known signal, in perturbation theory."""

from __future__ import annotations

import numpy as np
from scipy.spatial.transform import Rotation

from .. import _checks as check
from .._checks import Array
from .._numerics.panels import Panels, chunks
from ..control.protocol import Protocol, as_protocol
from ..control.resolved import Field
from ..control.signals import Signal

METHODS = ("magnus", "first_order", "second_order", "convolution")
_Z = np.array([0.0, 0.0, 1.0])


def predict_bloch(protocol: Protocol, signal: Signal, *, method: str = "magnus") -> Array:
    """Predict the final ⟨σx⟩, ⟨σy⟩ and ⟨σz⟩ from |0⟩, without a solver.

    In the frame of the drive, the signal turns the qubit by ``a = ∫ b(t) n(t) dt`` to first
    order, and by ``a₂ = ½ ∫∫_{s<t} b(t) b(s) n(t) × n(s) ds dt`` to second.

    Parameters
    ----------
    protocol : Protocol
        Any drive, also one with general α and β.
    signal : Tone, SampledSignal, callable or a list of them
        The field b(t), in rad/µs.
    method : {"magnus", "first_order", "second_order", "convolution"}
        "magnus" applies the rotation ``a`` in full. The two orders are the Taylor series in
        the signal. "convolution" is the second order without ``a₂``: for a QIF,
        ``⟨σz⟩ = 1 - A²/2``, with A the signal convolved with the impulse response. For a signal of
        size δ, the Bloch vector errs by δ³ with "second_order" and by δ² with the others. A QIF's
        ⟨σz⟩ errs by δ² with "first_order" and by δ⁴ with the others.

    Returns
    -------
    ndarray
        The Bloch vector.

    Examples
    --------
    >>> drive = qif.synthesize(qif.bandpass(1.35, 0.25, 4.0))
    >>> qif.predict_bloch(drive, qif.Tone(1.35, 0.1), method="first_order").round(3) + 0
    array([-0.076,  0.   ,  1.   ])
    """
    check.choice("method", method, METHODS)
    protocol = as_protocol(protocol)
    field = Field.of(signal, protocol.duration)
    frame = protocol.analysis.frame(edges=field.edges())
    turn, twist = np.zeros((2, 3))
    for part in chunks(frame.axis.edges.size - 1):
        axis = frame.axis.part(part)
        push = Panels(axis.edges, axis.values * field(axis.nodes))
        if method == "second_order":
            so_far = turn[:, None, None] + push.running_integral()
            twist += Panels(axis.edges, np.cross(push.values, so_far, axis=0)).integral()
        turn += push.integral()
    if method == "magnus":
        return frame.rotation @ Rotation.from_rotvec(turn).apply(_Z)
    vector = _Z + np.cross(turn, _Z)
    if method != "first_order":
        vector += np.cross(turn, np.cross(turn, _Z)) / 2
    return frame.rotation @ (vector + np.cross(twist, _Z) / 2)


def predict_response(protocol: Protocol, signal: Signal, *, method: str = "magnus") -> float:
    """Predict the final ⟨σz⟩ from |0⟩ under a signal, without a solver.

    The arguments are those of :func:`predict_bloch`, with the signal in rad/µs. The
    expansions hold while the signal turns the qubit by well under a radian.

    Returns
    -------
    float

    Examples
    --------
    >>> drive = qif.synthesize(qif.bandpass(1.35, 0.25, 4.0))
    >>> round(qif.predict_response(drive, qif.Tone(1.35, 0.5), method="second_order"), 6)
    0.927809
    """
    return float(predict_bloch(protocol, signal, method=method)[2])
