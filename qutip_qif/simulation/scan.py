"""Sweeps over protocols, tones and errors, as labelled data."""

from __future__ import annotations

import math
import numbers
import pickle
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor
from typing import TYPE_CHECKING, Any

import numpy as np
import qutip
from numpy.typing import ArrayLike

from .. import _checks as check
from .._checks import Array
from ..control.delivered import gate_of
from ..control.mixture import Mixture, variants_of
from ..control.protocol import Protocol, as_protocol, rough_rabi
from ..control.signals import Signal, terms_of
from ..models.model import FAR_LEVEL, Model, checked_model, jumps_in
from ..models.states import as_state
from ..noise.modes import Noise, as_models
from ..noise.traces import checked_seed
from .driver import averages, mixed
from .jobs import FIDELITY, Job, Points, Request
from .problem import jumps_of
from .statistics import MAX_TRAJECTORIES

if TYPE_CHECKING:
    import xarray

MAX_POINTS = 10_000_000
Protocols = Protocol | Mapping[Any, Protocol] | Sequence[Protocol]
_ATTRIBUTES = {
    "frequency": {"long_name": "signal frequency", "units": "MHz"},
    "amplitude": {"long_name": "signal amplitude", "units": "rad/µs"},
    "phase": {"long_name": "signal phase", "units": "rad"},
    "detuning": {"long_name": "detuning", "units": "rad/µs"},
    "drive_scale": {"long_name": "drive scale"},
}
_VARIABLES = {
    "x": "⟨σx⟩",
    "y": "⟨σy⟩",
    "z": "⟨σz⟩",
    "fidelity": "process fidelity",
    "leakage": "leakage",
}


def _check_labels(labels: list[Any]) -> None:
    """Refuse labels that cannot make one coordinate, or one for each place in a tuple."""
    lengths = {len(each) if isinstance(each, tuple) else None for each in labels}
    places = (
        list(zip(*labels)) if len(lengths) == 1 and lengths.isdisjoint({None, 0, 1}) else [labels]
    )
    for place in places:
        kinds = {isinstance(each, str) for each in place}
        if len(kinds) != 1 or not all(isinstance(each, str | numbers.Real) for each in place):
            raise ValueError(
                "protocols must hold at least one protocol, labelled by strings only or by "
                f"numbers only, or by equally long tuples of two or more; got the labels "
                f"{labels[:6]}"
            )


def _label_coordinates(labels: list[Any]) -> dict[str, Any]:
    """The coordinate "protocol", or one coordinate for each place of a tuple."""
    if not isinstance(labels[0], tuple):
        return {"protocol": labels}
    return {f"protocol_{i}": ("protocol", list(place)) for i, place in enumerate(zip(*labels))}


def flattened(data: xarray.Dataset) -> xarray.Dataset:
    """A result whose tuples of labels are plain coordinates, as netCDF needs them."""
    if "protocol_0" not in data.xindexes or "protocol" not in data.dims:
        return data
    return data.reset_index("protocol")


def label_places(data: xarray.Dataset) -> list[str]:
    """The coordinates that hold the places of a result's tuples of labels."""
    return [f"protocol_{i}" for i in range(len(data.coords)) if f"protocol_{i}" in data.coords]


def indexed(data: xarray.Dataset) -> xarray.Dataset:
    """A result as it was before it was :func:`flattened`."""
    places = label_places(data)
    is_flat = places and "protocol" in data.dims and "protocol" not in data.xindexes
    return data.set_index(protocol=places) if is_flat else data


class Sweep:
    """The protocols and the five parameters of a scan, and the labels of its result."""

    def __init__(self, protocols: Protocols, **parameters: ArrayLike) -> None:
        self.labels: list[Any] | None = None
        if isinstance(protocols, list | tuple):
            protocols = dict(enumerate(protocols))
        if isinstance(protocols, Mapping):
            self.labels = list(protocols)
            _check_labels(self.labels)
            self.protocols = [as_protocol(p, f"protocols[{k!r}]") for k, p in protocols.items()]
        else:
            self.protocols = [as_protocol(protocols, "protocols (unless a dict of them)")]
        if isinstance(parameters["phase"], str):
            raise TypeError(
                "phase must hold real numbers; for a random phase, sweep it over a turn and take "
                "the mean, or give a RandomTone as noise"
            )
        self.values = {name: check.array(name, parameters[name]) for name in _ATTRIBUTES}
        for name, values in self.values.items():
            if values.ndim > 1 or not values.size:
                raise ValueError(
                    f"{name} must be a number or a one-dimensional array of at least one, got "
                    f"shape {values.shape}"
                )
        swept = {name: values.size for name, values in self.values.items() if values.ndim}
        self.sizes = ({"protocol": len(self.labels)} if self.labels else {}) | swept
        if (total := math.prod(self.sizes.values())) > MAX_POINTS:
            raise ValueError(
                f"the job is too large: {self.sizes} makes {total:,} points (the limit is "
                f"{MAX_POINTS:,}); split the scan"
            )

        if not self.values["amplitude"].any():
            idle = [name for name in ("frequency", "phase") if self.values[name].any()]
            if idle:
                check.warn(
                    f"{idle[0]} has no effect, because the tone's amplitude is 0; give amplitude, "
                    "in rad/µs"
                )

    def dataset(
        self, variables: Mapping[str, tuple[Array, str]], **attributes: Any
    ) -> xarray.Dataset:
        """Label values that run over the protocols and the points, each with its long name."""
        import xarray

        coordinates: dict[str, Any] = _label_coordinates(self.labels) if self.labels else {}
        for name, values in self.values.items():
            coordinates[name] = (name,) * values.ndim, values, _ATTRIBUTES[name]
        dims, shape = tuple(self.sizes), tuple(self.sizes.values())
        data = {
            name: (dims, values.reshape(shape), {"long_name": long_name})
            for name, (values, long_name) in variables.items()
        }
        return indexed(xarray.Dataset(data, coordinates, attributes))


def scan(
    protocols: Protocols,
    *,
    frequency: ArrayLike = 0,
    amplitude: ArrayLike = 0,
    phase: ArrayLike = 0,
    detuning: ArrayLike = 0,
    drive_scale: ArrayLike = 1,
    noise: Noise = (),
    c_ops: Sequence[qutip.Qobj | qutip.QobjEvo] = (),
    model: Model | None = None,
    signal: Signal = None,
    state: qutip.Qobj | None = None,
    trajectories: int = 400,
    seed: int | None = None,
    engine: str = "auto",
    executor: Executor | None = None,
    progress: bool | None = None,
) -> xarray.Dataset:
    """Sweep protocols over a tone, a detuning and a drive error, under noise.

    Each array argument becomes a dimension of its own name. All points share the same noise
    traces, so curves are smooth and their errors are correlated.

    Parameters
    ----------
    protocols : Protocol, dict or list
        One protocol, or ``{label: protocol}`` for the dimension "protocol". The labels are
        all strings or all numbers. A list is labelled 0, 1, 2 and so on. Tuples such as ``(n, T)``
        make a multi-index, which ``unstack()`` turns into the dimensions ``protocol_0`` and so on;
        do that, or ``reset_index("protocol")``, before you write it to netCDF.
    frequency, amplitude, phase : float or array_like
        The :class:`Tone`, in MHz, rad/µs and radians. Its phase is that at the protocol's middle.
    detuning : float or array_like
        A static field along z, in rad/µs.
    drive_scale : float or array_like
        Multiplies the x and y fields, and the angle of ideal pulses.
    noise : noise model or list of them
        Spectra are averaged over random traces; ``Relaxation``, ``White``, ``Lines`` and
        ``Spread`` are exact.
    c_ops : list of qutip.Qobj or qutip.QobjEvo
        Your own collapse operators in 1/√µs, of the qubit or of the whole model.
    model : Model, optional
        The system to drive in place of the ideal qubit, with at most 600 levels.
    signal : Tone, SampledSignal, callable or a list of them, optional
        A further field b(t) in rad/µs, which is added to the swept tone at every point.
    state : qutip.Qobj, optional
        The initial ket or density matrix, of the qubit or of the whole model; ``basis(2, 0)`` by
        default. If a model has no spectator, the fidelity is that of the qubit with the rest as
        this state has it.
    trajectories : int
        How many traces to average under random noise.
    seed : int, optional
        Fixes the traces, for either engine and any executor.
    engine : {"auto", "batch", "qutip"}
        "batch" is compiled and chooses its own step for an error below 1e-6. "qutip" calls
        ``sesolve`` or ``mesolve`` for every point and trace. "auto" picks "batch", unless ``c_ops``
        depend on time or are superoperators.
    executor : concurrent.futures.Executor, optional
        Where to run, such as a process pool or Dask's ``client.get_executor()``. By default,
        threads on this machine's cores.
    progress : bool, optional
        Whether to show a progress bar; by default, once a run has taken two seconds.

    Returns
    -------
    xarray.Dataset
        The final ``x``, ``y`` and ``z``; ``fidelity``, the process fidelity to the undisturbed
        protocol; and their standard errors ``x_error`` … ``fidelity_error``. With a model, also
        ``leakage``, the population that left the qubit. Its attributes record the seed.

    Examples
    --------
    >>> drive = qif.synthesize(qif.bandpass(1.35, 0.25, 4.0))
    >>> qif.scan(drive, frequency=[1.35, 1.6], amplitude=0.5).z.values.round(5)
    array([0.92871, 0.97462])
    """
    sweep = Sweep(
        protocols,
        frequency=frequency,
        amplitude=amplitude,
        phase=phase,
        detuning=detuning,
        drive_scale=drive_scale,
    )
    engine = check.choice("engine", engine, ("auto", "batch", "qutip"))
    trajectories = check.count("trajectories", trajectories, 1, MAX_TRAJECTORIES)
    if executor is not None:
        check.instance("executor", executor, Executor, "for Dask, pass client.get_executor()")
    if model is not None:
        _check_drives(checked_model(model), sweep)
    noise = as_models(noise)
    request = Request(
        points=Points(**sweep.values),
        noise=noise + jumps_of(c_ops, model),
        model=model,
        signal=list(terms_of(signal)) or None,
        state=as_state(state, [2] if model is None else model.static.dims[0]),
        trajectories=trajectories,
        seed=checked_seed(seed),
        engine=engine,
    )
    if isinstance(executor, ProcessPoolExecutor):
        _check_picklable(protocols=sweep.protocols, noise=noise, c_ops=c_ops, model=model)
    (means, errors), jobs = _over_variants(sweep.protocols, request, executor, progress)
    variables = {name: (mean, text) for (name, text), mean in zip(_VARIABLES.items(), means)}
    for (name, text), error in zip(_VARIABLES.items(), errors):
        variables[f"{name}_error"] = error, f"standard error of {text}"
    return sweep.dataset(
        variables,
        engine="batch" if jobs[0].engine.is_compiled else "qutip",
        noise=repr(list(noise)),
        trajectories=max(job.trajectories * job.ensemble.traces_each for job in jobs),
        # netCDF 3 has no longer integers.
        seed=request.seed if request.seed < 2**31 else str(request.seed),
    )


def _check_drives(model: Model, sweep: Sweep) -> None:
    """Check the strongest drive, and the one whose edges kick a far level most."""
    played = [variants_of(each)[0][1] for each in sweep.protocols]
    scale = np.abs(sweep.values["drive_scale"]).max()
    strongest = max(played, key=rough_rabi)
    model.check_drive(strongest, scale, sweep.values["detuning"])
    if FAR_LEVEL in model.neglected and (sharpest := max(played, key=jumps_in)) is not strongest:
        model.check_drive(sharpest, scale, sweep.values["detuning"])


def _check_picklable(**arguments: Any) -> None:
    for name, value in arguments.items():
        try:
            pickle.dumps(value)
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            raise TypeError(
                f"{name} cannot be sent to another process ({error}); define your classes and "
                "functions at the top of a module, or use from_function, or leave out executor"
            ) from None


def _over_variants(
    protocols: list[Protocol], request: Request, executor: Executor | None, progress: bool | None
) -> tuple[Array, list[Job]]:
    """Means and errors with shape (2, rows, protocols, points), and the jobs that gave them."""
    groups = [variants_of(protocol) for protocol in protocols]
    played = [variant for group in groups for _, variant in group]
    # A protocol behind a line has the fidelity of the gate that was sent.
    gates = {i: gate for i, each in enumerate(played) if (gate := gate_of(each)) is not each}
    jobs = [Job(each, request) for each in (*played, *gates.values())]
    found = np.zeros((2, len(request.readout), len(jobs), request.points.size))
    for i, points, means, errors in averages(jobs, executor, progress):
        found[:, : len(means), i, points] = means, errors
    found[:, FIDELITY, list(gates)] = found[:, FIDELITY, len(played) :]
    found = found[:, :, : len(played)]
    if any(isinstance(protocol, Mixture) for protocol in protocols):
        bounds = np.cumsum([len(group) for group in groups])[:-1]
        parts = np.split(found.swapaxes(1, 2), bounds, axis=1)
        found = np.stack([mixed(protocol, *part) for protocol, part in zip(protocols, parts)], 2)
    return found, jobs
