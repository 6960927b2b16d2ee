"""``strongest``: the kernel with the most gain for a stated leak.

The paper's method asks only that |k| < 1 and that k vanishes at both ends. With K the kernel's
transform and Ω the Rabi limit, the drive dθ/dt = k'/√(1 - k²) then poses the problem

    maximise g,  with  K(centre) exp(-iφ) ≥ g,  |K(f)| ≤ leak · g beyond the guard,
                       |k| ≤ peak,  and  k² + (k'/Ω)² ≤ 1.

It is convex, and each limit is a family of half-planes. So we solve a linear programme, add the
half-planes that its answer breaks, and solve again (Kelley, J. SIAM 8, 703 (1960)). Inside this
file, times are in units of the duration, and frequencies in its inverse.
"""

import itertools
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize

from .. import _checks as check
from .._checks import Array
from .._value import brief
from .aims import Aims
from .carriers import CarrierKernel, Envelopes

PEAK = 0.995  # at 1, the drive's rate would be 0/0
_DEEPEST_DB = -100  # the solver's tolerance is not far below
_COSINES = 10  # of an envelope; twice as many add about 1% of power
#: The steepest plateau, at most and for each cycle of the lowest centre; and the others beside it.
_STEEPEST = 1200
_STEEP_A_CYCLE = 24
_PLATEAUS = np.array([1 / 27, 1 / 9, 1 / 3, 1])
#: The highest harmonic or mixing product, by the number of centres. More would add little gain.
_ORDER = {1: 9, 2: 3, 3: 3, 4: 3}
#: Every lobe within this reach of a carrier is looked at. Beyond it the lobes' heights change
#: slowly, so a few of them at each of these offsets will do.
_REACH = 40
_FURTHER = np.geomspace(_REACH, _STEEPEST, 24)
_GRID = 1 / 16  # of frequencies. A lobe's top is then at most 1 - cos(π/32) = 0.5% higher.
_SHORT = 48  # cycles up to which the limits are put on the kernel's own times
_PLACES = 120  # along half of a long kernel, at which its size is taken
_DIRECTIONS = 24  # in which the disc's radius is sought there
_SLACK = 2e-3  # by which the last programme may break a limit
_MARGIN = 0.008  # on the leak's amplitude, for the grid and the slack
#: The price of the coefficients' sizes. It spares leaks that would buy next to no gain.
_THRIFT = 2e-3
#: A half-plane is dropped once it has had this much room for so many rounds.
_FAR = 0.05
_PATIENCE = 3
_NO_GAIN = 1e-4
_ROUNDS = 60

#: Takes the coefficients and the gain to the half-planes that they break.
Cuts = Callable[[Array, float], tuple[Array, Array]]


def _local_maxima(values: Array) -> Array:
    """Whether each value is as high as its neighbours along the first axis."""
    padded = np.pad(values, [(1, 1)] + [(0, 0)] * (values.ndim - 1), constant_values=-np.inf)
    return np.asarray((values >= padded[:-2]) & (values > padded[2:]))


class _Basis:
    """The carriers: each centre's odd harmonics, and the mixing products within a pair of centres.

    Carrier m has the angle ``orders[m] @ angles``, if the centres have those angles.
    """

    def __init__(self, centers: Array, phase: float) -> None:
        self.centers = centers
        self.phase = phase
        steepest = min(_STEEPEST, _STEEP_A_CYCLE * centers.min())
        self.envelopes = Envelopes(_COSINES, steepest * _PLATEAUS)
        if centers.size > 2:  # many carriers share the unknowns that can be solved for quickly
            self.envelopes = Envelopes(_COSINES // 2 + 1, steepest * _PLATEAUS[::2])
        top = _ORDER.get(centers.size, 1)
        self.pairs = [np.arange(centers.size)[i : i + 2] for i in range(0, centers.size, 2)]
        rows = []
        for pair in self.pairs:
            for own in itertools.product(range(-top, top + 1), repeat=pair.size):
                order = np.abs(own).sum()
                # An angle and its negative are the same carrier.
                if order % 2 and order <= top and own > (0,) * pair.size:
                    row = np.zeros(centers.size)
                    row[pair] = own
                    rows.append(row if row @ centers >= 0 else -row)
        self.orders = np.array(rows)
        self.carriers = self.orders @ centers
        self.phases = self.orders.sum(axis=1) * phase
        self.size = self.carriers.size * len(self.envelopes)

    def transforms(self, f: Array) -> Array:
        """Of each unknown, with shape (frequencies, unknowns)."""
        return self.envelopes.transforms(f, self.carriers, self.phases).reshape(f.size, self.size)

    def values(self, x: Array, angles: Array) -> tuple[Array, Array]:
        """Each unknown's value and slope, at places x where the centres have these angles."""
        terms, slopes = (each[:, None] for each in self.envelopes.values(x))
        own = (angles @ self.orders.T)[..., None]
        rates = 2 * np.pi * self.carriers[:, None]
        value = terms * np.cos(own)
        slope = slopes * np.cos(own) - terms * rates * np.sin(own)
        return value.reshape(x.size, self.size), slope.reshape(x.size, self.size)


class _Leak:
    """The limits on the transform."""

    def __init__(self, basis: _Basis, aims: Aims) -> None:
        # Away from the carriers the transform falls, so a band's worst lobe is at its edge.
        near = [basis.carriers[:, None] + np.arange(-_REACH, _REACH, _GRID)]
        further = basis.carriers[:, None] + np.append(-_FURTHER, _FURTHER)
        near.append(np.append(further, aims.edges)[:, None] + np.arange(-2, 2, _GRID))
        grid = np.unique(np.round(np.concatenate([each.ravel() for each in near]) / _GRID)) * _GRID
        # Beside the main lobe the others are narrower, and their tops need a finer grid.
        beside = np.round(aims.edges[:, None] / _GRID + np.arange(-32, 32)) * _GRID + _GRID / 2
        grid = np.union1d(grid, beside)
        f = np.union1d(grid[grid >= 0], aims.edges)
        weights = aims.weights(f)
        kept = weights > 0
        self._rows = basis.transforms(f[kept]) * np.sqrt(weights[kept])[:, None]
        self._is_edge = np.isin(f[kept], aims.edges)

    def largest(self, coefficients: Array) -> float:
        """The largest weighted amplitude beyond the guard."""
        return float(np.abs(self._rows @ coefficients).max())

    def broken(self, coefficients: Array, allowed: float) -> Array:
        """Rows r, for the half-planes ``r @ coefficients <= allowed`` at each lobe that is over."""
        gains = self._rows @ coefficients
        sizes = np.abs(gains)
        over = (_local_maxima(sizes) | self._is_edge) & (sizes > allowed * (1 + _SLACK))
        return (self._rows[over] * (sizes[over] / gains[over])[:, None]).real


class _Size:
    """The limits on the kernel and its slope.

    A short kernel is held to them at its own times. A long one is held to them at each place of
    its envelopes for any angles of the centres, which takes the same work at every duration.
    """

    def __init__(self, basis: _Basis, rabi: float) -> None:
        self._basis = basis
        self._rabi = rabi
        self._is_short = basis.centers.max() <= _SHORT

    @cached_property
    def _own_times(self) -> tuple[Array, Array]:
        basis = self._basis
        x = np.linspace(-0.5, 0.5, int(32 * (basis.carriers.max() + basis.envelopes.bandwidth)))
        return basis.values(x, 2 * np.pi * np.outer(x, basis.centers) + basis.phase)

    def _peak_rows(self, values: Array, coefficients: Array) -> Array:
        return np.sign(values @ coefficients)[:, None] * values / PEAK

    def _rabi_rows(self, values: Array, slopes: Array, coefficients: Array) -> Array:
        """The tangents to the disc that the kernel comes nearest to."""
        slopes = slopes / self._rabi
        turn = np.arctan2(slopes @ coefficients, values @ coefficients)[:, None]
        return np.cos(turn) * values + np.sin(turn) * slopes

    def _of_short(self, coefficients: Array) -> list[Array]:
        values, slopes = self._own_times
        value, slope = values @ coefficients, slopes @ coefficients
        tops = _local_maxima(np.abs(value))
        rims = _local_maxima(np.hypot(value, slope / self._rabi))
        return [
            self._peak_rows(values[tops], coefficients),
            self._rabi_rows(values[rims], slopes[rims], coefficients),
        ]

    def _of_long(self, coefficients: Array, fineness: int) -> list[Array]:
        basis = self._basis
        # The envelopes are even and the orders odd, so half of x and one sign of k will do.
        x = np.sin(np.linspace(0, np.pi / 2, _PLACES * fineness)) / 2  # denser at the steep end
        by_carrier = coefficients.reshape(basis.carriers.size, -1).T
        envelopes, envelope_slopes = (each @ by_carrier for each in basis.envelopes.values(x))
        sizes, angles = self._worst_angles(envelopes, 0 * envelopes)
        places = _local_maxima(sizes)
        rows = [self._peak_rows(basis.values(x[places], angles[places])[0], coefficients)]
        if np.isinf(self._rabi):
            return rows
        # The disc's radius is the largest of cos α k + sin α k'/Ω over the directions α.
        found = []
        for turn in np.linspace(-np.pi / 2, np.pi / 2, _DIRECTIONS * fineness):
            slant = np.sin(turn) / self._rabi
            along = np.cos(turn) * envelopes + slant * envelope_slopes
            found.append(self._worst_angles(along, -slant * 2 * np.pi * basis.carriers * envelopes))
        radii, worst = (np.array(each) for each in zip(*found))
        turns, rims = np.nonzero(_local_maxima(radii) & _local_maxima(radii.T).T)
        values, slopes = basis.values(x[rims], worst[turns, rims])
        return [*rows, self._rabi_rows(values, slopes, coefficients)]

    @cached_property
    def _angle_grids(self) -> list[tuple[Array, Array]]:
        """For each pair of centres: a grid of their angles, and each carrier's cosine and sine."""
        basis, grids = self._basis, []
        for pair in basis.pairs:
            steps = np.linspace(0, 2 * np.pi, 384 if pair.size == 1 else 96, endpoint=False)
            grid = np.array(list(itertools.product(steps, repeat=pair.size)))
            own = basis.orders[:, pair] @ grid.T
            belongs = np.any(basis.orders[:, pair], axis=1, keepdims=True)
            waves = np.vstack([belongs * np.cos(own), belongs * np.sin(own)])
            grids.append((grid, waves.astype(np.float32)))
        return grids

    def _worst_angles(self, along: Array, across: Array) -> tuple[Array, Array]:
        """At each place, the peak of ``Σ along cos + across sin`` over the carriers; its angles."""
        factors = np.hstack([along, across]).astype(np.float32)
        total = np.zeros(len(along))
        angles = []
        for grid, waves in self._angle_grids:  # the pairs are independent, so their peaks add
            sums = factors @ waves
            best = sums.argmax(axis=1)
            total += sums[np.arange(best.size), best]
            angles.append(grid[best])
        return total, np.hstack(angles)

    def tightest(self, coefficients: Array, fineness: int = 1) -> Array:
        """Rows r, for the half-planes ``r @ coefficients <= 1`` that the kernel is nearest to."""
        if self._is_short:
            return np.vstack(self._of_short(coefficients))
        return np.vstack(self._of_long(coefficients, fineness))


class _Programme:
    """The linear programme in the coefficients and the gain, which gathers half-planes."""

    def __init__(self, basis: _Basis, aims: Aims) -> None:
        self._size = basis.size
        at_centers = basis.transforms(aims.centers) * np.exp(-1j * basis.phase)
        self.gains = at_centers.real
        # The phase is the one asked for. A static field is not heard, which costs next to no gain.
        zeros = [at_centers.imag]
        if aims.is_beyond_guard(np.zeros(1))[0]:
            zeros.append(basis.transforms(np.zeros(1)).real)
        self._zeros = np.vstack(zeros)
        self._rows = np.empty((0, basis.size + 1))
        self._bounds = np.empty(0)
        self._idle = np.empty(0, int)

    def add(self, rows: Array, last: float, bound: float) -> None:
        """Demand ``rows @ coefficients + last · y <= bound``, with y the unknown that is sought."""
        self._rows = np.vstack([self._rows, np.column_stack([rows, np.full(len(rows), last)])])
        self._bounds = np.append(self._bounds, np.full(len(rows), bound))
        self._idle = np.append(self._idle, np.zeros(len(rows), int))

    def solve(self, sign: float, thrift: float) -> tuple[Array, float] | None:
        """The coefficients and y that minimise ``sign · y + thrift · Σ |coefficients|``."""
        # Each coefficient is the difference of two that are not negative.
        size, rows = self._size, self._rows
        found = optimize.linprog(
            np.append(np.full(2 * size, thrift), sign),
            A_ub=np.hstack([rows[:, :-1], -rows[:, :-1], rows[:, -1:]]),
            b_ub=self._bounds,
            A_eq=np.hstack([self._zeros, -self._zeros, np.zeros((len(self._zeros), 1))]),
            b_eq=np.zeros(len(self._zeros)),
            bounds=(0, 4),
            options={"presolve": False},
        )
        if not found.success:
            return None
        # A half-plane that is far from the answer only slows the next solution.
        self._idle = np.where(found.slack > _FAR, self._idle + 1, 0)
        kept = self._idle < _PATIENCE
        self._rows, self._bounds, self._idle = rows[kept], self._bounds[kept], self._idle[kept]
        return found.x[:size] - found.x[size:-1], float(found.x[-1])


def _most_gain(basis: _Basis, aims: Aims, level: float, rabi: float) -> Array | None:
    """The coefficients, or None if no kernel leaks as little as ``level`` of its gain."""
    programme, leak, size = _Programme(basis, aims), _Leak(basis, aims), _Size(basis, rabi)
    programme.add(-programme.gains, last=1, bound=0)
    allowed = level * (1 - _MARGIN)
    for _ in range(_ROUNDS):
        found = programme.solve(sign=-1, thrift=_THRIFT / aims.centers.size)
        if found is None or found[1] < _NO_GAIN * min(1, rabi / aims.centers.max()):
            return None
        coefficients, gain = found
        lobes = leak.broken(coefficients, allowed * gain)
        rows = size.tightest(coefficients)
        sizes = rows @ coefficients
        if not len(lobes) and sizes.max() < 1 + _SLACK:
            # Scaling keeps the leak. The slack now covers what lies between the grid's points.
            largest = np.max(size.tightest(coefficients, fineness=3) @ coefficients)
            return coefficients / (largest * (1 + _SLACK))
        programme.add(lobes / allowed, last=-1, bound=0)
        programme.add(rows[sizes > 1 + _SLACK / 2], last=0, bound=1)
    return None


def _least_leak_db(basis: _Basis, aims: Aims) -> float:
    """The least leak of any kernel in the basis. It does not depend on the kernel's size."""
    programme, leak = _Programme(basis, aims), _Leak(basis, aims)
    gain = 0.05
    programme.add(-programme.gains, last=0, bound=-gain)
    best = np.inf
    for _ in range(_ROUNDS):
        if (found := programme.solve(sign=1, thrift=0)) is None:
            break
        best = min(best, leak.largest(found[0]))
        if not len(lobes := leak.broken(found[0], 1.03 * found[1] + 1e-7 * gain)):
            break
        programme.add(lobes, last=-1, bound=0)
    return float(20 * np.log10(best / gain))


def _refusal(basis: _Basis, aims: Aims, leak_db: float) -> ValueError:
    """Say what would be possible."""
    least = max(_least_leak_db(basis, aims), leak_db)
    remedies = "a wider guard or a longer duration"
    if aims.reject.size:
        remedies = f"fewer rejected bands, {remedies}"
    possible = f"leak_db={np.ceil(least + 1):.0f} is possible" if least < -2 else "none is possible"
    return ValueError(
        f"no kernel leaks as little as {leak_db:g} dB beyond a guard of {aims.guard:.3g} / "
        f"duration; {possible}, and less takes {remedies}"
    )


def strongest(
    centers: ArrayLike,
    duration: float,
    *,
    leak_db: float = -25,
    guard: float | None = None,
    max_rabi: float | None = None,
    phase: float = 0,
    reject: Any = (),
) -> CarrierKernel:
    """Design the kernel with the most gain at some frequencies, for a stated leak at all others.

    It is a rounded square wave with about seven times the power of the paper's windowed sinc, and
    is not in the paper. The design takes about a second at any duration.

    Parameters
    ----------
    centers : float or array_like
        The frequencies to hear, in MHz; at most eight. The weakest of their gains is maximised.
    duration : float
        In µs.
    leak_db : float
        The largest response beyond the guard, in dB from that at the weakest centre. It holds at
        every frequency, for :func:`synthesize` on an ideal qubit.
    guard : float, optional
        A response further than this from a centre is a leak; ``2.4 / duration`` by default, in MHz.
    max_rabi : float, optional
        A limit on the Rabi frequency of ``synthesize(kernel)``, in MHz. It may be below the centre.
    phase : float
        The phase of the :class:`Tone` that is heard best at each centre, in radians.
    reject : list of float, or list of (float, float)
        Frequencies or bands in MHz, to be suppressed by a further 15 dB.

    Returns
    -------
    Kernel
        Its peak is at most 0.995. It does not pass DC, unless that lies within the guard.

    Raises
    ------
    ValueError
        If no kernel leaks so little. The message gives a leak that is possible.

    See Also
    --------
    refocus : A drive for this kernel that survives detuning and drive error.

    Examples
    --------
    >>> kernel = qif.strongest(1.0, 4.0, leak_db=-25)
    >>> gain, harmonic = abs(kernel.transfer([1.0, 3.0]))
    >>> print(round(gain, 1), 20 * np.log10(harmonic / gain) < -25)
    2.0 True
    """
    duration, phase = check.positive("duration", duration), check.real("phase", phase)
    asked = Aims.checked(centers, duration, guard, reject)
    if (
        isinstance(reject, tuple)
        and np.shape(asked.reject) == (2, 2)
        and not any(map(np.ndim, reject))
    ):
        check.warn(
            f"reject = {reject} is taken as two lines; write them as a list, or the band between "
            f"them as [{reject}]"
        )
    if not _DEEPEST_DB <= check.real("leak_db", leak_db) < 0:
        raise ValueError(f"leak_db must be below 0 and at least {_DEEPEST_DB}, got {leak_db:g}")
    if asked.centers[0] * duration < 1:
        raise ValueError(
            f"centers must be at least 1 / duration = {1 / duration:.3g}, got "
            f"{brief(asked.centers)}; use MHz with µs"
        )
    check.cycles("centers", asked.centers[-1], duration)
    rabi = np.inf if max_rabi is None else 2 * np.pi * check.positive("max_rabi", max_rabi)
    aims = asked.scaled(duration)
    basis = _Basis(aims.centers, phase)
    coefficients = _most_gain(basis, aims, 10 ** (leak_db / 20), rabi * duration)
    if coefficients is None:
        raise _refusal(basis, aims, leak_db)
    by_carrier = coefficients.reshape(basis.carriers.size, -1)
    used = by_carrier.any(axis=1)
    return CarrierKernel(
        carriers=basis.carriers[used] / duration,
        phases=basis.phases[used],
        coefficients=by_carrier[used],
        steepness=basis.envelopes.steepness,
        duration=duration,
        peak=PEAK,
        centers=asked.centers,
        guard=asked.guard,
        reject=asked.reject,
        leak_db=leak_db,
    )
