"""The spin-1 ground state of an NV centre, with its nuclei."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable

import numpy as np
import qutip
from scipy import linalg

from .. import _checks as check
from .._checks import Array
from .model import FAR_LEVEL, MAX_LEVELS, Model, driven_levels
from .nuclei import Nucleus
from .nv import GYROMAGNETIC_RATIO, ZERO_FIELD_SPLITTING

#: The axial and the transverse hyperfine constant, and the quadrupole term, in MHz.
NITROGEN = {"14N": (-2.16, -2.7, -4.95), "15N": (3.03, 3.65, 0.0)}
_ZERO, _MINUS, _PLUS = range(3)
_ORDER = np.ix_([1, 2, 0], [1, 2, 0])  # from QuTiP's m_s = +1, 0, -1 to ours
_PURE = 0.8  # the least weight of one m_s in each eigenstate
_ROUNDING = 1e-9  # MHz
_STRONGEST = 1e6  # gauss
_LOW_FIELD = 100  # gauss, below which the nitrogen's transverse terms move no line by 5 kHz


def _hamiltonian(field: Array, nuclei: list[Nucleus], free: list[bool]) -> Array:
    """The static Hamiltonian in MHz, for a field vector in gauss.

    A nucleus that is not ``free`` has only its coupling.
    """
    sizes = [round(2 * nucleus.spin + 1) for nucleus in nuclei]
    electron = np.array([qutip.jmat(1, axis).full()[_ORDER] for axis in "xyz"])
    own = ZERO_FIELD_SPLITTING * electron[2] @ electron[2]
    own = own + GYROMAGNETIC_RATIO * np.tensordot(field, electron, 1)
    total = np.kron(own, np.eye(math.prod(sizes)))
    for i, (nucleus, is_free) in enumerate(zip(nuclei, free)):
        spin = np.array([qutip.jmat(nucleus.spin, axis).full() for axis in "xyz"])
        terms = list(zip(electron, np.tensordot(nucleus.tensor, spin, 1)))
        if is_free:
            zeeman = -nucleus.gyromagnetic_ratio * np.tensordot(field, spin, 1)
            terms.append((np.eye(3), zeeman + nucleus.quadrupole * spin[2] @ spin[2]))
        before, after = np.eye(math.prod(sizes[:i])), np.eye(math.prod(sizes[i + 1 :]))
        for of_electron, of_nucleus in terms:
            total += functools.reduce(np.kron, [of_electron, before, of_nucleus, after])
    return total


def _manifolds(hamiltonian: Array) -> list[Array]:
    """The nuclei's Hamiltonian for each m_s, after the smallest rotation that separates those."""
    size = len(hamiltonian) // 3
    blocks = [hamiltonian[i * size : (i + 1) * size, i * size : (i + 1) * size] for i in range(3)]
    if np.array_equal(linalg.block_diag(*blocks), hamiltonian):
        return blocks
    energies, vectors = np.linalg.eigh(hamiltonian)
    parts = vectors.reshape(3, size, -1)
    weights = np.sum(np.abs(parts) ** 2, axis=1)
    owner = weights.argmax(axis=0)
    if weights.max(axis=0).min() < _PURE or np.any(np.bincount(owner, minlength=3) != size):
        raise ValueError(
            "the transverse field or couplings mix the levels of different m_s, so no two of them "
            "are a qubit; move gauss away from 0 and from the anticrossing at 1025, or lower "
            "tilt_degrees"
        )
    blocks = []
    for level, part in enumerate(parts):
        basis, own = linalg.polar(part[:, owner == level])[0], energies[owner == level]
        block = (basis * (own - own.mean())) @ basis.conj().T
        # Exact zeros show the engine which projections are conserved.
        block = np.where(np.abs(block) > _ROUNDING, block + block.conj().T, 0) / 2
        blocks.append(block + own.mean() * np.eye(size))
    return blocks


def _carrier(blocks: list[Array], spin: float, line: float) -> float:
    """The frequency of 0 ↔ -1 for the nitrogen's m_I = line, averaged over the other nuclei."""
    m = np.arange(spin, -spin - 1, -1)
    lines = np.diag(blocks[_MINUS] - blocks[_ZERO]).real.reshape(m.size, -1).mean(axis=1)
    return float(lines.mean() + np.polyval(np.polyfit(m, lines - lines.mean(), m.size - 1), line))


def _diagonalised(field: Array, spins: list[Nucleus], transverse: bool | None) -> list[Array]:
    """The three manifolds, with or without the transverse terms of the first nucleus."""
    if transverse is None or transverse:
        try:
            return _manifolds(_hamiltonian(field, spins, [True] * len(spins)))
        except ValueError:
            # Near zero field those few kHz mix m_s = ±1, which any real field keeps apart.
            if transverse or np.linalg.norm(field) > _LOW_FIELD:
                raise
    axial = Nucleus(spins[0].species, parallel=spins[0].tensor[2, 2])
    return _manifolds(_hamiltonian(field, [axial, *spins[1:]], [False] + [True] * len(spins[1:])))


def _in_rotating_frame(
    blocks: list[Array], carrier: float, dims: list[int], spectator: qutip.Qobj | None
) -> Model:
    """The model in the frame of the ``carrier``, which is negative above the crossing."""
    kept, size = dims[0], len(blocks[_ZERO])
    # In units of the carrier, m_s = -1 lies one above 0. The far level lies a photon above 0.
    turns = np.array([0, 1, 1 if carrier >= 0 else -1])
    zero, _, far = np.trace(blocks, axis1=1, axis2=2).real / size
    static = linalg.block_diag(*blocks[:kept]) - np.diag(zero + carrier * turns[:kept].repeat(size))
    neglected = {"the drive's counter-rotating part": 2 * abs(carrier)}
    if kept == 2:
        neglected[FAR_LEVEL] = abs(far - zero - abs(carrier))

    def of_electron(operator: qutip.Qobj) -> qutip.Qobj:
        cut = qutip.Qobj(operator.full()[:kept, :kept]).to("csr")
        return qutip.tensor(cut, *map(qutip.qeye, dims[1:]))

    to_minus, to_plus = (qutip.projection(3, _ZERO, level) for level in (_MINUS, _PLUS))
    lowering = to_minus + (to_plus if carrier >= 0 else to_plus.dag())
    x, y, z = map(of_electron, driven_levels(lowering, qutip.qdiags(turns, 0)))
    return Model(
        static=qutip.Qobj(2 * np.pi * static, dims=[dims, dims]).to("csr"),
        drive=(x, y, z),
        signal=of_electron(qutip.qdiags([0.5, -0.5, 1.5], 0)),
        lowering=of_electron(to_minus),
        spectator=spectator,
        in_microseconds=True,
        neglected=neglected,
    )


def spin_one(
    gauss: float,
    *,
    isotope: str | None = "15N",
    polarization: float = 1,
    line: float | None = None,
    tilt_degrees: float = 0,
    nuclei: Iterable[Nucleus] = (),
    transverse: bool | None = None,
    levels: int = 3,
) -> Model:
    """Make the spin-1 ground state with its nuclei, in the rotating frame.

    The static Hamiltonian is ``D Sz² + γ B·S`` and the terms of each :class:`Nucleus`. It is
    diagonalised into the levels m_s = 0, -1, +1, in that order, and the first two are the qubit.
    The drive, taken as calibrated on those, also reaches m_s = +1, off resonance by about 2γB.
    Above the level crossing at 1025 G, m_s = -1 lies below 0. The qubit still follows
    ``h·σ/2``, so the lab's Q has the other sign there, and the far level is 2D away.
    A signal or a detuning is the shift of the qubit's line. In a tilted field an axial field
    shifts it by less than ``from_tesla`` says: 2% less at 500 G and 10°, and 11% at 900 G and 3°.
    ``Relaxation`` exchanges population within the qubit only.

    Parameters
    ----------
    gauss : float
        The size of the field, in gauss. Within a few gauss of the crossing there is no qubit, nor
        where a large tilt mixes the levels, such as 10° at 1200 G or 30° at 3000 G. Those are
        refused.
    isotope : {"15N", "14N", None}
        The centre's own nitrogen, with an axial coupling of 3.03 or -2.16 MHz; None leaves it out.
    polarization : float
        The fraction of the nitrogen pumped into the highest m_I; the rest is spread evenly.
    line : float, optional
        The m_I whose line the drive is tuned to. By default the pumped line, or the middle of
        the multiplet (0) if ``polarization`` is 0.
    tilt_degrees : float
        The angle of the field from the NV axis, towards x.
    nuclei : list of Nucleus
        Further nuclei, in the order of their subsystems. The model may have 600 levels.
    transverse : bool, optional
        Whether the nitrogen has its transverse hyperfine, Zeeman and quadrupole terms, as it
        does by default. In an axial field they move the lines by 5 kHz at 500 G, and by 100 kHz at
        1000 G.
    levels : {3, 2}
        With 2, m_s = +1 is left out after the diagonalisation. That is far faster, and smooth in
        the field, as a fit needs. It lacks that level's light shift of Ω²/8γB: 0.03 MHz during a
        pulse of 16 MHz at 400 G.

    Returns
    -------
    Model
        Simulating it warns where a term that it leaves out is not far weaker than the drive.

    Examples
    --------
    >>> drive = qif.synthesize(qif.bandpass(1.35, 0.25, 4.0))
    >>> out = qif.simulate(drive, signal=qif.Tone(1.35, 0.5), model=qif.nv.spin_one(670))
    >>> round(float(out.expect[2][-1]), 4)
    0.9287
    >>> carbon = qif.nv.Nucleus("13C", perpendicular=0.1)
    >>> qif.nv.spin_one(500, tilt_degrees=2, nuclei=[carbon]).static.dims[0]
    [3, 2, 2]
    """
    if not 0 <= (gauss := check.real("gauss", gauss)) <= _STRONGEST:
        raise ValueError(f"gauss must be between 0 and {_STRONGEST:g}, got {gauss:g}")
    kept = check.count("levels", levels, 2, 3)
    if abs(tilt := np.radians(check.real("tilt_degrees", tilt_degrees))) > np.pi / 2:
        raise ValueError(f"tilt_degrees must be between -90 and 90, got {tilt_degrees:g}")
    if isinstance(transverse, str):
        raise TypeError(f"transverse must be True or False, got {transverse!r}")
    polarization = check.fraction("polarization", polarization)
    given = [nuclei] if isinstance(nuclei, Nucleus) else nuclei or ()
    hint = "make one with nv.Nucleus, or give the centre's own nitrogen as isotope"
    spins: list[Nucleus] = [check.instance("each of nuclei", n, Nucleus, hint) for n in given]
    states = [qutip.maximally_mixed_dm(round(2 * n.spin + 1)) for n in spins]
    spin = 0.0
    if isotope is not None:
        along, across, quadrupole = NITROGEN[check.choice("isotope", isotope, NITROGEN)]
        spins.insert(
            0, Nucleus(isotope, tensor=np.diag([across, across, along]), quadrupole=quadrupole)
        )
        spin = spins[0].spin
        pumped = qutip.basis(size := round(2 * spin + 1), 0)
        if polarization < 1 or states:
            pumped = polarization * pumped.proj() + (1 - polarization) * qutip.qeye(size) / size
        states = [pumped, *states]
    elif line is not None:
        raise ValueError("line picks a line of the nitrogen, but isotope is None")
    dims = [kept, *(round(2 * nucleus.spin + 1) for nucleus in spins)]
    if (size := math.prod(dims)) > MAX_LEVELS:
        raise ValueError(
            f"the model is too large: {len(spins)} nuclei make {size:,} levels (the limit is "
            f"{MAX_LEVELS}); keep the strongest, and give the rest as a NarrowLine"
        )
    field = gauss * np.array([np.sin(tilt), 0, np.cos(tilt)])
    blocks = _diagonalised(field, spins, transverse if isotope else True)
    line = spin * (polarization > 0) if line is None else check.real("line", line)
    spectator = qutip.tensor(states) if states else None
    return _in_rotating_frame(blocks, _carrier(blocks, spin, line), dims, spectator)
