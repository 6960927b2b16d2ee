"""QIF against its rivals, at one frequency, duration and Rabi limit, on one sample."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import ndimage

from .. import _checks as check
from .._checks import Array
from ..control.mixture import variants_of
from ..control.protocol import Protocol
from ..design.bands import bandpass
from ..models.model import Model
from ..noise.base import refuse_terms
from ..noise.drive import DriveNoise
from ..noise.modes import Noise, as_models
from ..noise.sample import Sample, as_spreads
from ..noise.spread import Spread
from ..noise.traces import checked_seed
from ..simulation.progress import track
from ..simulation.scan import scan
from ..tuning.design_sample import DesignSample
from ..tuning.detector import detector
from ..tuning.refocusing import protect
from ..tuning.robust import robust as search
from .details import QUIET, add_figures, affordably, details_of, labelled
from .entries import (
    Entry,
    checked_detectors,
    checked_rivals,
    detector_entry,
    entry_of,
    further_trains,
    slow_rivals,
    strong_qifs,
)
from .rivals import Maker, Rivals, papers_kernel
from .whole import FIGURES, ROWS, Judge

if TYPE_CHECKING:
    import xarray

#: Rows whose names a program written for release 0.3 may have given to its own rivals.
_ADDED = {"strongest QIF", "refocused QIF", "CPMG harmonic", "tilted lock", "tapered lock"}
_MAX_CYCLES = 500
_FEWEST_TURNS = 0.25
_CURVE = 4000  # points of a response
_TRAJECTORIES, _FEWEST = 400, 32


def _quiet_table(entries: dict[str, Entry], run: dict[str, Any]) -> xarray.Dataset:
    """What each row does with no signal: the paper's own question."""
    import xarray

    played = {name: entry.played for name, entry in entries.items()}
    firsts = [variants_of(each)[0][1] for each in played.values()]
    quiet = scan(played, **affordably(run, firsts))
    table = xarray.Dataset(coords={"protocol": list(entries)}, attrs=quiet.attrs)
    add_figures(table, {name: quiet[name].values for name in QUIET})
    add_figures(table, {"energy": [each.analysis.energy for each in firsts]})
    add_figures(table, {"peak_rabi": [each.peak_rabi for each in firsts]})
    lengths = [entry.length for entry in entries.values()]
    table["length"] = labelled("protocol", lengths, "duration of the protocol itself", "µs")
    return table


def _on_grid(grid: Array, frequencies: Array, values: Array) -> Array:
    """A curve on a coarser grid. A line that is narrower than that keeps its height."""
    peaks = ndimage.maximum_filter1d(values, -(-values.size // grid.size))
    return np.interp(grid, frequencies, peaks)


def _add_experiments(
    table: xarray.Dataset, entries: dict[str, Entry], judge: Judge, progress: bool | None
) -> None:
    """The figures of whole experiments. They are NaN where a row has no such experiment."""
    grid = np.linspace(0, np.clip(40, 2.56 * judge.fastest, 20 * judge.fastest), _CURVE + 1)
    table["power_frequency"] = labelled("power_frequency", grid, "signal frequency", "MHz")
    for known, prefix, kind in (False, "", "random"), (True, "known_", "known"):
        figures = np.full((len(FIGURES), len(entries)), np.nan)
        curves, errors = np.full((2, len(entries), grid.size), np.nan)
        for i, (name, entry) in track(enumerate(entries.items()), len(entries), progress):
            if name == "idle" or (protocol := entry.known if known else entry.random) is None:
                continue
            row, found = judge(protocol, known)
            figures[:, i] = [row[figure] for figure in FIGURES]
            curves[i] = 10 * np.log10(_on_grid(grid, found.frequencies, found.response) + 1e-12)
            if np.isfinite(row["leak_db"]):
                errors[i] = _on_grid(grid, found.frequencies, judge.neighbour_errors(found, known))
        for (figure, (text, units)), values in zip(FIGURES.items(), figures):
            table[prefix + figure] = labelled("protocol", values, f"{text}; {kind} phase", units)
        text, dims = f"response over ideal pulses'; {kind} phase", ("protocol", "power_frequency")
        table[f"{prefix}power_db"] = labelled(dims, curves, text, "dB")
        text = f"error of the weak tone beside a tenfold one, by linear theory; {kind} phase"
        table[f"{prefix}crosstalk_curve"] = labelled(dims, errors, text)


def compare(
    center: float,
    duration: float,
    *,
    noise: Noise = (),
    cutoff: float | None = None,
    max_rabi: float = 15.625,
    leak_db: float = -25,
    amplitude: float | None = None,
    detuning: float = 0,
    drive_error: float = 0,
    model: Model | None = None,
    robust: bool = False,
    rivals: Mapping[str, Protocol] | None = None,
    detectors: bool | tuple[Protocol, Protocol] = True,
    full: bool = True,
    longest: int = 64,
    trajectories: int | None = None,
    seed: int | None = None,
    progress: bool | None = None,
) -> xarray.Dataset:
    """Compare QIF and the detector with pulse trains and a spin lock, on equal terms.

    Every row is a whole experiment from |0⟩ to ⟨σz⟩, on the same sample and within the same Rabi
    limit, with all its pulses counted. Each is judged for a signal of random phase, and for one of
    the known phase that suits it. A train whose pulses do not fit is left out. If CPMG's do not,
    its best harmonic and a tilted spin lock take its place.

    Parameters
    ----------
    center : float
        The frequency to pass, in MHz. Each pulse train is tuned to it, and so gets the whole number
        of its cycles that comes nearest to the duration; ``length`` says how long that is.
    duration : float
        In µs.
    noise : noise model or list of them
        The sample. Its ``Spread`` and ``Lines`` enter all the sample's figures, and its random
        noise the decays, the curves and the sensitivities.
    cutoff : float, optional
        Of the paper's kernel, in MHz; ``1 / duration`` by default.
    max_rabi : float
        In MHz. The default gives π pulses of 32 ns.
    leak_db : float
        The leak that the :func:`strongest` kernel and the tapered lock are designed for.
    amplitude : float, optional
        Of the test tone, in rad/µs; ``1 / duration`` by default.
    detuning, drive_error : float
        The same as ``Spread(detuning, drive_error)`` in ``noise``.
    model : Model, optional
        The system to drive, such as ``nv.spin_one(...)``, in place of the ideal qubit. With
        random noise that takes many minutes; lower ``longest`` and ``trajectories``.
    robust : bool
        Whether to include :func:`robust` QIF, designed for that sample and the model's lines.
        Each duration needs a search of half a minute or more.
    rivals : dict, optional
        Your own protocols by name, with finite pulses. One that ends at a pole is also given a
        π/2 readout; one that ends on the equator is judged for a known phase only.
    detectors : bool or pair of protocols
        Whether to search for a :func:`detector` for each kind of phase, which takes about 10 s
        each for 4 µs; or the two that you have, the one for a random phase first.
    full : bool
        Whether to add the details: curves, decays, tolerances and maps. They are less strict than
        the table. They count no readout pulse for a QIF, their errors from a strong tone are those
        of linear theory, and their side lobes and tolerances are for one ideal qubit.
    longest : int
        The decays double the duration up to this factor, at the same frequency and with the
        cutoff falling in proportion. ``best_at_edge`` is 1 where the best is the first or the last.
    trajectories : int, optional
        As for :func:`scan`. By default 400, and fewer for the curves and the longer decays.
    seed, progress
        As for :func:`scan`.

    Returns
    -------
    xarray.Dataset
        Its ``verdict`` says what to use. For each protocol it has ``power``, ``leak_db``,
        ``outside``, ``idle_error``, ``averaging_time``, ``crosstalk`` and ``crosstalk_curve`` for a
        random phase, the same with ``known_`` before them, and ``z``, ``fidelity`` and ``energy``.
        Every variable's ``long_name`` defines it. Power and guard go by ``duration``, whatever a
        row's own length.

        The details are for the paper's kernel, CPMG, both plain XY8s, the spin lock and the idle
        qubit, and are NaN for the rest. They count no readout pulse for a QIF. They include
        ``sensitivity``, ``best_sensitivity``, ``worst_fidelity``, ``gain`` and ``sidelobe_db``; and
        the curves ``response_*``, ``drive_*`` and ``decay_*``, each as ``z`` and as ``fidelity``.
        The gain, the details in dB and the tolerances are those of one ideal qubit.

    Examples
    --------
    >>> noise = qif.QuasiStatic(0.707)
    >>> table = qif.compare(1.0, 4.0, noise=noise, detectors=False, full=False, seed=1)
    >>> table.fidelity.sel(protocol=["QIF", "protected QIF", "CPMG"]).values.round(1)
    array([0.5, 1. , 1. ])
    """
    from .verdict import Comparison, verdict_of  # it loads xarray

    center, duration = check.positive("center", center), check.positive("duration", duration)
    cutoff = 1 / duration if cutoff is None else cutoff
    max_rabi, noise = check.positive("max_rabi", max_rabi), as_models(noise)
    refuse_terms("compare", noise)
    amplitude = 1 / duration if amplitude is None else check.positive("amplitude", amplitude)
    factors = 2 ** np.arange(check.count("longest", longest).bit_length())
    if (box := Spread(detuning, drive_error)) != Spread():
        noise = (*noise, box)
    sample = Sample.of(noise)
    detuning, drive_error = sample.extent().tolist()
    counts = [max(_TRAJECTORIES // int(k), _FEWEST) for k in factors]
    if trajectories is not None:
        counts = [check.count("trajectories", trajectories)] * factors.size
    seed, detectors = checked_seed(seed), checked_detectors(detectors, duration, max_rabi)
    own = checked_rivals({} if rivals is None else rivals, duration, max_rabi)
    if taken := (own.keys() & ROWS) - _ADDED:
        raise ValueError(f"rivals has {min(taken)!r}, which is a row already; give it another name")
    if model is not None:
        check.instance("model", model, Model, "see qif.nv")
    if robust and not Sample.of(as_spreads(noise)).parts and model is None:
        raise ValueError(
            "robust QIF is designed for a sample; give a Spread, or detuning or drive_error"
        )
    check.cycles("detuning / 2π", detuning / (2 * np.pi), duration * factors[-1])
    kernel = bandpass(center, cutoff, duration)
    if not 2 <= center * duration <= _MAX_CYCLES:
        raise ValueError(
            f"center × duration must be between 2 and {_MAX_CYCLES} cycles, got "
            f"{center * duration:.3g}; use MHz with µs"
        )
    check.microseconds("compare", duration, center)
    check.cycles("max_rabi", max_rabi, duration * factors[-1])
    if not -100 <= check.real("leak_db", leak_db) < 0:
        raise ValueError(f"leak_db must be below 0 and at least -100, got {leak_db:g}")
    if max_rabi * duration < _FEWEST_TURNS:
        raise ValueError(
            f"max_rabi must be at least {_FEWEST_TURNS} / duration, so that a π/2 pulse is shorter "
            f"than the experiment; got {max_rabi:g}"
        )
    protected: Maker | None = None
    try:
        protected = partial(protect, park=protect(kernel, noise=noise, max_rabi=max_rabi).park)
    except ValueError as error:
        check.warn(f"protected QIF is left out: {error}")
    # A search refuses drive noise, which still acts in the figures of the drive that it finds.
    known = [each for each in as_spreads(noise) if not isinstance(each, DriveNoise)]
    searched = partial(search, noise=known, model=model, max_rabi=max_rabi, progress=progress)
    make = Rivals(center, max_rabi, protected, searched if robust else None)
    by_duration = [
        make(papers_kernel(center, cutoff / k, duration * k, max_rabi))
        for k in factors[: None if full else 1]
    ]
    # Pulses that only just fit at one length may not at another.
    by_duration = [
        {name: row[name] for name in row if all(name in other for other in by_duration)}
        for row in by_duration
    ]

    design = DesignSample.of("compare", known, model, duration, 2 * max_rabi)
    judge = Judge(center, duration, max_rabi, design, noise, model, seed)
    entries = {name: entry_of(each, judge) for name, each in by_duration[0].items()}
    entries |= further_trains(judge)
    entries |= strong_qifs(judge, leak_db)
    entries |= slow_rivals(judge, leak_db, pulses_fit="CPMG" in entries)
    if detectors:
        sought = partial(
            detector,
            center,
            duration,
            max_rabi=max_rabi,
            noise=known,
            model=model,
            progress=progress,
        )
        try:
            entries["detector"] = detector_entry(detectors, sought, duration)
        except ValueError as error:
            check.warn(f"the detector is left out: {error}")
    entries |= {name: entry_of(each, judge) for name, each in own.items()}

    run = {
        "noise": noise,
        "model": model,
        "trajectories": counts[0],
        "seed": seed,
        "progress": progress,
    }
    table = _quiet_table(entries, run)
    table["duration"] = "duration", duration * factors[: len(by_duration)], {"units": "µs"}
    table.attrs |= {
        "center": center,
        "cutoff": cutoff,
        "max_rabi": max_rabi,
        "amplitude": amplitude,
    }
    table.attrs |= {"sample_detuning": detuning, "sample_drive_error": drive_error}
    _add_experiments(table, entries, judge, progress)
    if full:
        details = details_of(table, by_duration, counts, run).drop_vars(["energy", "peak_rabi"])
        table.update(details.reindex(protocol=table.protocol))
    return Comparison(table.data_vars, table.coords, table.attrs | {"verdict": verdict_of(table)})
