"""An experiment's results as a Dataset, with all that is needed to repeat it."""

from __future__ import annotations

import dataclasses
import importlib.metadata
import json
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import _checks as check
from .._checks import Array
from .._version import __version__
from ..io.storage import as_text, from_document
from ..models.readout import Readout
from ..sensing.sensitivity import Uncertain
from ..simulation.scan import Sweep, indexed, label_places
from . import device
from .lab import Setup

if TYPE_CHECKING:
    import xarray

_SWEPT = ("frequency", "amplitude", "phase", "detuning", "drive_scale")
_STREAMS = ("counts", "flipped_counts", "scatter")


def _plain_label(label: Any) -> Any:
    if isinstance(label, tuple):
        return [_plain_label(each) for each in label]
    return label if isinstance(label, str) else float(label)


def record(
    sweep: Sweep, config: device.Config, setup: Setup, settings: dict[str, Any]
) -> dict[str, str]:
    """The attributes that tell how a Dataset was measured. All are text, which netCDF keeps."""
    versions = {name: importlib.metadata.version(name) for name in ("qm-qua", "qutip", "numpy")}

    def text(value: Any) -> str:
        return json.dumps(value, default=lambda each: np.asarray(each).tolist())

    return {
        "protocols": f"[{', '.join(map(as_text, sweep.protocols))}]",
        "labels": text([_plain_label(each) for each in sweep.labels or ()]),
        "config": text(config),
        "setup": text(dataclasses.asdict(setup)),
        "calibration": text(settings.get("calibration")),
        "settings": text({key: value for key, value in settings.items() if key != "calibration"}),
        "versions": text({"qutip-qif": __version__} | versions),
    }


def difference_of(means: Array, shots: int) -> tuple[Array, Array]:
    """A reading less its reference, and the standard error: of counts, or from a third row.

    That row is the mean square of the difference, which a photodiode's program measures.
    """
    difference = means[0] - means[1]
    if len(means) == 2:
        return difference, np.sqrt(np.maximum(means.sum(axis=0) * shots, 1)) / shots
    variance = np.maximum(means[2] - difference**2, 0)
    return difference, np.sqrt(variance / (shots - 1)) if shots > 1 else variance + np.inf


def variables_of(
    means: Array, shots: int, readout: str, contrast: float | None
) -> dict[str, tuple[Array, str]]:
    """Each variable and its name, from the mean readings of the plain and the flipped shots."""
    # With a dark level of 1/3, the contrast and ⟨σz⟩ are the same number.
    counter = Readout(contrast=2 / 3 if contrast is None or np.isnan(contrast) else float(contrast))
    full, dark = counter.contrast / (1 - counter.contrast / 2), means[:2].sum(axis=0) == 0
    if is_analog := len(means) == 3:
        difference, error = difference_of(means, shots)
        level = full * (means[:2].mean(axis=0) + dark)
        z, error = difference / level, error / np.abs(level)
    else:
        z, error = counter.estimate(*(means * shots + dark))[-2:]
    z, error = np.where(dark, np.nan, [z, error])
    unit = "volts" if is_analog else "photons a shot"
    variables = {
        "counts": (means[0], unit),
        "flipped_counts": (means[1], f"{unit}, with the final state reversed"),
        "contrast": (z * full, "contrast"),
        "contrast_error": (error * full, "standard error of the contrast"),
    }
    if is_analog:
        variables["scatter"] = means[2], "mean square of the two shots' difference, in V²"
    if contrast is not None:
        if np.isnan(contrast):
            z = error = np.full(z.shape, np.nan)
        variables[readout] = z, f"⟨σ{readout}⟩"
        variables[f"{readout}_error"] = error, f"standard error of ⟨σ{readout}⟩"
    return variables


def measured_contrast(means: Array, shots: int) -> Uncertain:
    """The contrast c from the mean readings of |0⟩ and its flip; NaN until they show one.

    Their difference over their mean is c / (1 - c/2).
    """
    found = variables_of(means.reshape(-1, 1), shots, "z", None)
    full, error = (float(found[name][0][0]) for name in ("contrast", "contrast_error"))
    if not 0 < full <= 2:
        return Uncertain(np.nan)
    return Uncertain(full / (1 + full / 2), error / (1 + full / 2) ** 2)


def with_references(data: xarray.Dataset, means: Array, count: float) -> xarray.Dataset:
    """Keep the mean readings of the references, so that runs can be added up."""
    variables = {f"reference_{name}": mean for name, mean in zip(_STREAMS, means)}
    return data.assign(variables).assign_attrs(references=count)


def with_contrast(data: xarray.Dataset, contrast: float | None) -> xarray.Dataset:
    """Record the contrast, and mark the readings with the relative error that they share."""
    if contrast is None:
        return data
    data.attrs["full_contrast"] = float(contrast)
    data.attrs.pop("full_contrast_error", None)
    if error := getattr(contrast, "error", 0):
        data.attrs["full_contrast_error"] = error
        data[data.readout].attrs["scale_error"] = Readout(contrast=contrast).scale_error
    return data


def _recorded(data: xarray.Dataset) -> list[Any]:
    """The labels of the protocols that the experiment had."""
    labels = json.loads(data.attrs.get("labels", "[]"))
    return [tuple(each) if isinstance(each, list) else each for each in labels]


def _labels_in(data: xarray.Dataset) -> list[Any]:
    """The labels of those that a Dataset still holds, which must be among them."""
    import xarray

    labels = recorded = _recorded(data)
    if places := label_places(data):
        columns = [
            each.values.ravel().tolist() for each in xarray.broadcast(*(data[p] for p in places))
        ]
        labels = list(dict.fromkeys(zip(*columns)))
        if "protocol" not in data.dims:  # unstacking fills in combinations that were never run
            labels = [each for each in labels if each in recorded]
    elif "protocol" in data.coords:
        labels = np.atleast_1d(data["protocol"]).tolist()
    if "labels" in data.attrs and (unknown := [each for each in labels if each not in recorded]):
        raise ValueError(
            f"no protocol was measured under the label {unknown[0]!r}; if this Dataset was joined "
            "from several experiments, pass each of those instead"
        )
    return labels


def _checked(data: Any) -> xarray.Dataset:
    import xarray

    check.instance("each run", data, xarray.Dataset, "pass what fetch() returned")
    if not {"shots", "readout"} <= data.attrs.keys() or "flipped_counts" not in data:
        raise ValueError("this Dataset has no counts and shots; pass what fetch() returned")
    return indexed(data)


def _signal_of(run: xarray.Dataset) -> tuple[Any, Any]:
    settings, setup = (json.loads(run.attrs.get(key, "{}")) for key in ("settings", "setup"))
    return settings.get("signal_gain") or setup.get("signal_gain"), setup.get("signal_delay")


def _polarity_of(run: xarray.Dataset) -> int | None:
    return json.loads(run.attrs.get("setup", "{}")).get("polarity") if "scatter" in run else None


def jobs_of(run: xarray.Dataset) -> set[str]:
    """The ids of the jobs in a Dataset."""
    if "jobs" in run.attrs:
        return set(json.loads(run.attrs["jobs"]))
    return {run.attrs["job"]} if "job" in run.attrs else set()


def _distinct(runs: list[xarray.Dataset]) -> list[xarray.Dataset]:
    """The runs, with only the fullest reading of each job."""
    kept: dict[int, set[str]] = {}
    for i in sorted(range(len(runs)), key=lambda i: -int(runs[i].shots)):
        own = jobs_of(runs[i])
        if (twin := next((k for k, jobs in kept.items() if jobs & own), None)) is None:
            kept[i] = own
        elif kept[twin] == own:
            check.warn(f"run {i} is left out, since run {twin} holds the same job's photons")
        else:
            raise ValueError(f"runs {twin} and {i} share a job; combine the single runs instead")
    return [runs[i] for i in sorted(kept)]


def combine(runs: Iterable[xarray.Dataset], *, contrast: float | None = None) -> xarray.Dataset:
    """Sum the photons of several runs of one sweep, and compute the results anew.

    Parameters
    ----------
    runs : list of xarray.Dataset
        From ``fetch``, or from its checkpoints. Their calibrations may differ. Of several
        readings of one job only the fullest counts, with a warning.
    contrast : float, optional
        As for ``fetch``; by default that of all the runs' references, or else that of the runs.

    Returns
    -------
    xarray.Dataset
        With the attributes of the first run, and the total ``shots``.

    Examples
    --------
    >>> import xarray
    >>> run = xarray.Dataset(
    ...     {"counts": 0.03, "flipped_counts": 0.021}, attrs={"shots": 10**6, "readout": "z"}
    ... )
    >>> total = qif.opx.combine([run, run], contrast=0.3)
    >>> total.shots, round(float(total.z), 6)
    (2000000, 1.0)
    """
    runs = [_checked(run) for run in runs]
    check.count("the number of runs", len(runs))
    first = runs[0]
    names = [name for name in _STREAMS if name in first]
    has_references = all(run.attrs.get("references") for run in runs)
    for i, run in enumerate(runs):
        differing = [
            key for key in ("readout", "protocols") if run.attrs.get(key) != first.attrs.get(key)
        ]
        if run.counts.dims != first.counts.dims or not run.coords.equals(first.coords):
            differing.append("coordinates")
        if ("scatter" in run) != ("scatter" in first) or _polarity_of(run) != _polarity_of(first):
            differing.append("detector, or in its polarity")
        if run.counts.sizes.get("protocol", 0) > len(_recorded(run)) > 0:
            raise ValueError(f"run {i} was joined from several experiments; combine each apart")
        if run.attrs.get("errors"):
            check.warn(f"in run {i} the controller reported: {run.errors}")
        is_same = run.attrs.get("full_contrast") == first.attrs.get("full_contrast")
        if contrast is None and not has_references and not is_same:
            differing.append("contrast, so give one")
        if "saturated" in run.attrs:
            check.warn(f"the readings of run {i} are cut off: {run.saturated}")
        if "lost data" in run.attrs.get("ended", ""):
            raise ValueError(f"run {i} lost data, so its counts cannot be trusted; leave it out")
        if _signal_of(run) != _signal_of(first):
            check.warn(
                f"run {i} has another signal_gain or signal_delay than run 0; "
                "check that both had the same tone"
            )
        if differing:
            raise ValueError(f"run {i} cannot be added to run 0: they differ in {differing[0]}")
    runs = _distinct(runs)
    shots = sum(int(run.shots) for run in runs)
    means = np.sum([run[names].to_array().values * int(run.shots) for run in runs], axis=0) / shots
    total = first[names].assign_attrs(
        shots=shots if shots < 2**31 else float(shots), runs=len(runs)
    )
    for key, usual in ("ended", "complete"), ("errors", ""), ("job", ""):
        texts = dict.fromkeys(run.attrs.get(key, usual) for run in runs)
        total.attrs[key] = "; ".join(filter(None, texts))
    total.attrs["jobs"] = json.dumps(sorted(set().union(*map(jobs_of, runs))))
    total.attrs.pop("references", None)
    if has_references:
        counts = [round(int(run.shots) * run.references) for run in runs]
        readings = [[float(run[f"reference_{name}"]) for name in names] for run in runs]
        references = np.average(readings, axis=0, weights=counts)
        total = with_references(total, references, sum(counts) / shots)
        contrast = measured_contrast(references, sum(counts)) if contrast is None else contrast
    contrast = first.attrs.get("full_contrast") if contrast is None else contrast
    if contrast is not None and not hasattr(contrast, "error"):
        alike = [run for run in runs if run.attrs.get("full_contrast") == contrast]
        errors = [run.attrs.get("full_contrast_error", 0) for run in alike]
        contrast = Uncertain(contrast, max(errors, default=0))
    for name, (values, text) in variables_of(means, shots, first.readout, contrast).items():
        total[name] = first.counts.dims, values, {"long_name": text}
    return with_contrast(total, contrast)


def arguments_of(data: xarray.Dataset) -> dict[str, Any]:
    """Return the arguments with which :func:`experiment` builds a Dataset's program again.

    Parameters
    ----------
    data : xarray.Dataset
        From ``fetch``, also after it was saved and loaded.

    Returns
    -------
    dict

    Examples
    --------
    >>> def again(data):
    ...     return qif.opx.experiment(**qif.opx.arguments_of(data))
    """
    if "protocols" not in (data := _checked(data)).attrs:
        raise ValueError("this Dataset was fetched by release 0.1, which did not record its setup")
    stored = {
        key: json.loads(data.attrs[key])
        for key in ("protocols", "config", "setup", "calibration", "settings")
    }
    protocols = [from_document(each, "the Dataset's protocol") for each in stored["protocols"]]
    by_label, labels = dict(zip(_recorded(data), protocols)), _labels_in(data)
    return {
        "protocols": {label: by_label[label] for label in labels} if labels else protocols[0],
        "config": device.restored(stored["config"]),
        "setup": Setup(**stored["setup"]),
        "calibration": stored["calibration"],
        **{name: data[name].values for name in _SWEPT},
        **stored["settings"],
    }
