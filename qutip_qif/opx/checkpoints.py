"""Checkpoints of a running job, which never take the place of another's."""

import itertools
import shutil
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from .. import _checks as check
from .._files import PathLike, replacing
from ..simulation.scan import flattened
from .results import jobs_of

if TYPE_CHECKING:
    import xarray

_DESCRIPTION = "settings", "config", "protocols"


def _is_part_of(path: Path, data: "xarray.Dataset") -> bool:
    """Whether the file is an earlier reading of the same job."""
    import xarray

    try:
        with xarray.open_dataset(path) as stored:
            # Two controllers may give one id, so the job's description must agree too.
            same = all(stored.attrs.get(key) == data.attrs.get(key) for key in _DESCRIPTION)
            same = same and stored.coords.equals(data.coords)
            return same and jobs_of(stored) == jobs_of(data) and stored.shots <= data.shots
    except Exception:  # whatever it is, it is not ours
        return False


def _keep(path: Path) -> Path:
    names = (path.with_suffix(f".{n}{path.suffix}") for n in itertools.count(1))
    kept = next(name for name in names if not name.exists())
    with replacing(kept) as (scratch,):
        shutil.copyfile(path, scratch)
    return kept


def save(data: "xarray.Dataset", path: PathLike) -> None:
    """Replace the file whole. A failure only warns, since a full disk must not end the run."""
    path, data = Path(path).expanduser(), flattened(data)
    for name, labels in data.coords.items():
        if labels.dtype.kind == "i" and np.abs(labels).max() >= 2**31:  # beyond netCDF 3
            data = data.assign_coords({name: labels.astype(float)})
    try:
        is_foreign = path.exists() and path.stat().st_size and not _is_part_of(path, data)
        kept = _keep(path) if is_foreign else None
        with replacing(path) as (scratch,):
            data.to_netcdf(scratch)
    except Exception as error:  # each of netCDF's back ends raises its own kinds
        check.warn(f"the checkpoint could not be written, so save the result yourself: {error}")
        return
    if kept:
        check.warn(f"{path.name} held another job's data, which are now in {kept.name}")
