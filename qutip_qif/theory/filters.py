"""Filter functions."""

from __future__ import annotations

from typing import cast

import numpy as np
import qutip
from numpy.typing import ArrayLike
from scipy.spatial.transform import Rotation

from .. import _checks as check
from .._checks import Array
from .._numerics.panels import Panels
from ..control.frame import DriveAxis, integrate_frame
from ..control.mixture import Mixture
from ..control.protocol import Protocol, as_protocol
from ..models.model import axis_of
from ..noise.coupled import Coupled


def toggled(
    protocol: Protocol, operator: qutip.Qobj | None, detuning: float = 0.0, scale: float = 1.0
) -> Panels:
    """The vector m(t) with U†QU = m·σ/2, for a qubit's operator Q. For σz/2, or None, it is n(t).

    In axes that are turned so that Q lies along z, this is the usual toggling frame.
    """
    analysis = protocol.analysis
    if operator is None:
        return analysis.frame(detuning, scale=scale).axis
    if operator.dims != [[2], [2]]:
        raise ValueError(
            f"a filter function is of one qubit, got an operator of {operator.dims[0]}"
        )
    vector = axis_of(operator)
    size = np.linalg.norm(vector)
    turn = Rotation.align_vectors([0, 0, 1], vector if size else [0, 0, 1])[0].as_matrix()
    pulses, scales = protocol.ideal_pulses, np.array([[scale], [scale], [1]])
    axis = integrate_frame(
        lambda t: turn @ (scales * analysis.field(t) + np.array([[0], [0], [detuning]])),
        analysis.mesh(abs(detuning), scale),
        np.column_stack([pulses[:, 0], scale * pulses[:, 1:] @ turn.T]),
    ).axis
    return Panels(axis.edges, size * np.tensordot(turn.T, axis.values, 1))


def filter_function(
    protocol: Protocol, frequencies: ArrayLike, *, channel: str | Coupled | qutip.Qobj = "field"
) -> Array:
    """Compute the filter function of any protocol, for a field along any axis or for drive noise.

    In the frame of the drive σz becomes ``n(t)·σ``, and
    ``F_i(f) = |∫ n_i(t) exp(-2πi f t) dt|²``. To first order in the noise power,
    ``1 - ⟨σz⟩ = ½ ∫₀^∞ S (F_x + F_y) df`` from |0⟩. The three components always satisfy
    ``∫₀^∞ (F_x + F_y + F_z) df = duration / 2``.

    Parameters
    ----------
    protocol : Protocol
        The drive.
    frequencies : array_like
        In MHz, with any spacing.
    channel : {"field", "drive"}, Coupled or qutip.Qobj
        "drive" gives the filter of :class:`DriveNoise`. The transverse drive, as its own frame
        sees it, then takes the place of n, and the result is in rad². A :class:`Coupled` noise, or
        its operator Q on the qubit, gives the filter of a field on Q, with 2Q in the place of σz.

    Returns
    -------
    ndarray
        (F_x, F_y, F_z) in µs², with shape ``(3, len(frequencies))``.

    Examples
    --------
    >>> drive = qif.synthesize(qif.bandpass(1.35, 0.25, 4.0))
    >>> np.sqrt(qif.filter_function(drive, [1.35])[1]).round(6)
    array([0.759952])
    """
    f = check.vector("frequencies", frequencies, 0)
    if isinstance(protocol, Mixture):
        each = [filter_function(variant, f, channel=channel) for variant in protocol.variants]
        return np.tensordot(protocol.weights, each, 1)
    analysis = as_protocol(protocol).analysis
    if isinstance(channel, Coupled | qutip.Qobj):
        operator = check.hermitian("channel", getattr(channel, "operator", channel))
        transform = toggled(as_protocol(protocol), operator).fourier(f)
    elif check.choice("channel", channel, ("field", "drive")) == "field":
        transform = analysis.transform(f)
    else:
        transform = cast(DriveAxis, analysis.frame(with_drive=True).drive).fourier(f)
    return transform.real**2 + transform.imag**2


def best_gain(transform: Array) -> Array:
    """The tilt of |0⟩ per unit amplitude of a tone with the best phase, in µs.

    ``transform`` holds the Fourier transforms of n_x and n_y as its first two rows.
    """
    x, y = transform[:2]
    return np.sqrt((np.abs(x) ** 2 + np.abs(y) ** 2 + np.abs(x * x + y * y)) / 2)
