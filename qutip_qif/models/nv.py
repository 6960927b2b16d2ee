"""The NV centre: its resonance, field units and level structure."""

from dataclasses import replace
from typing import Any

import numpy as np
import qutip
from numpy.typing import ArrayLike

from .. import _checks as check
from .model import Model, driven_levels, qubit

ZERO_FIELD_SPLITTING = 2870.0  # MHz
GYROMAGNETIC_RATIO = 2.8  # MHz/G, as the paper rounds it; 0.09% below the measured value
#: Nuclear spin and axial hyperfine constant (MHz) of each isotope of nitrogen.
_NITROGEN = {"14N": (1.0, -2.16), "15N": (0.5, 3.03)}


def resonance(gauss: ArrayLike) -> Any:
    """Return the frequency in MHz of m_s = 0 ↔ -1, for an axial field in gauss.

    It is ``|D - γB|`` with D = 2870 MHz and the paper's rounded γ = 2.8 MHz/G.

    Examples
    --------
    >>> round(float(qif.nv.resonance(670)), 1)
    994.0
    """
    return np.abs(ZERO_FIELD_SPLITTING - GYROMAGNETIC_RATIO * check.array("gauss", gauss))


def from_gauss(gauss: ArrayLike) -> Any:
    """Convert an axial field from gauss to rad/µs.

    Examples
    --------
    >>> round(float(qif.nv.from_gauss(1)), 3)
    17.593
    """
    return 2 * np.pi * GYROMAGNETIC_RATIO * check.array("gauss", gauss)


def from_tesla(tesla: ArrayLike) -> Any:
    """Convert an axial field from tesla to rad/µs.

    Examples
    --------
    >>> round(float(qif.nv.from_tesla(1e-6)), 4)
    0.1759
    """
    return from_gauss(1e4 * check.array("tesla", tesla))


def to_tesla(field: ArrayLike) -> Any:
    """Convert an axial field from rad/µs to tesla.

    Examples
    --------
    >>> f"{qif.nv.to_tesla(0.5):.2e}"
    '2.84e-06'
    """
    return check.array("field", field) / from_tesla(1.0)


def lab_frame(carrier: float) -> Model:
    """Make the qubit in the lab frame, without the rotating-wave approximation.

    ``H = (ω + hz + b) σz/2 + (hx cos ωt - hy sin ωt) σx`` with ``ω = 2π carrier``.
    :func:`simulate` turns its results back into the rotating frame.

    Parameters
    ----------
    carrier : float
        The frequency of the qubit and of the drive, in MHz.

    Returns
    -------
    Model

    Examples
    --------
    >>> drive = qif.synthesize(qif.bandpass(1.35, 0.25, 4.0))
    >>> out = qif.simulate(drive, signal=qif.Tone(1.35, 0.5), model=qif.nv.lab_frame(994))
    >>> round(float(out.expect[2][-1]), 4)
    0.9287
    """
    carrier = check.positive("carrier", carrier)
    return replace(qubit(), static=2 * np.pi * carrier * qubit().signal, carrier=carrier)


def spin_one(
    gauss: float, *, isotope: str = "15N", polarization: float = 1, line: float | None = None
) -> Model:
    """Make the spin-1 ground state with its nitrogen nucleus, in the rotating frame.

    The levels are m_s = 0, -1, +1 in that order, and the first two are the qubit. The drive
    also reaches m_s = +1, off resonance by 2γB. The hyperfine coupling is the secular
    ``A Sz Iz``, which fails near the level anticrossing at 1025 G. ``Relaxation`` exchanges
    population within the qubit only.

    Parameters
    ----------
    gauss : float
        The axial field, from 0 to 1000 G.
    isotope : {"15N", "14N"}
        With A = 3.03 MHz or -2.16 MHz.
    polarization : float
        The fraction pumped into the highest m_I; the rest is spread evenly.
    line : float, optional
        The m_I whose line the drive is tuned to. By default the pumped line, or the middle of
        the multiplet (0) if ``polarization`` is 0.

    Returns
    -------
    Model

    Examples
    --------
    >>> drive = qif.synthesize(qif.bandpass(1.35, 0.25, 4.0))
    >>> out = qif.simulate(drive, signal=qif.Tone(1.35, 0.5), model=qif.nv.spin_one(670))
    >>> round(float(out.expect[2][-1]), 4)
    0.9287
    """
    if not 0 <= (gauss := check.real("gauss", gauss)) <= 1000:
        raise ValueError(
            f"gauss must be between 0 and 1000, below the level anticrossing; got {gauss:g}"
        )
    spin, coupling = _NITROGEN[check.choice("isotope", isotope, _NITROGEN)]
    polarization = check.fraction("polarization", polarization)
    line = spin * (polarization > 0) if line is None else check.real("line", line)
    iz = qutip.jmat(spin, "z")
    one = qutip.qeye_like(iz)
    sz = qutip.qdiags([0, -1, 1], 0)
    to_minus, to_plus = qutip.projection(3, 0, 1), qutip.projection(3, 0, 2)
    zeeman = 2 * from_gauss(gauss) * qutip.fock_dm(3, 2)
    hyperfine = qutip.tensor(sz, iz) + line * qutip.tensor(sz * sz, one)
    x, y, z = (qutip.tensor(op, one) for op in driven_levels(to_minus + to_plus, sz * sz))
    pumped = qutip.basis(iz.shape[0], 0)
    if polarization < 1:
        pumped = polarization * pumped.proj() + (1 - polarization) * one / iz.shape[0]
    return Model(
        qutip.tensor(zeeman, one) + 2 * np.pi * coupling * hyperfine,
        (x, y, z),
        qutip.tensor(sz + 0.5, one),
        qutip.tensor(to_minus, one),
        pumped,
    )
