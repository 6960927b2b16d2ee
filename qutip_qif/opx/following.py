"""Following a job: consistent readings, retries, pauses and the controller's report."""

from __future__ import annotations

import contextlib
import queue
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .. import _checks as check
from .._checks import Array
from .._files import PathLike, require_writable
from ..models.readout import Readout
from ..sensing.sensitivity import Uncertain
from . import checkpoints, sdk
from .optics import ITERATION, TRACKING, Optics

if TYPE_CHECKING:
    import xarray

Listener = Callable[["xarray.Dataset"], Any]
_CHECKPOINT_SECONDS = 30
_STUCK_SECONDS = 5  # at a pause that brought no new sweeps
_FIRST_PAUSE, _LONGEST_PAUSE = 0.05, 30  # seconds between two tries of a request
_LONGEST_WAIT = 60  # seconds for one answer
_LAST_WAIT = 1  # seconds for an answer when the time is up
_CLOSING_SECONDS = 5  # for each of the requests that end a fetch
_FAULTS = TypeError, LookupError, AttributeError  # which no second try mends


class _Retries:
    """Makes requests, and tries a failed one again until patience or the time is over."""

    def __init__(self, patience: float, timeout: float | None) -> None:
        self._patience = check.non_negative("patience", patience)
        seconds = np.inf if timeout is None else check.positive("timeout", timeout)
        self.deadline = time.monotonic() + seconds

    @property
    def wait(self) -> float:
        """The seconds that the next answer may take."""
        return float(np.clip(self.deadline - time.monotonic(), _LAST_WAIT, _LONGEST_WAIT))

    def once(self, request: Callable[[], Any]) -> Any:
        """Make a request with a deadline. Few of the SDK's calls take one, so a thread waits."""
        answers: queue.SimpleQueue[tuple[Any, BaseException | None]] = queue.SimpleQueue()

        def ask() -> None:
            try:
                answers.put((request(), None))
            except BaseException as error:
                answers.put((None, error))

        threading.Thread(target=ask, daemon=True).start()
        try:
            answer, error = answers.get(timeout=(seconds := self.wait))
        except queue.Empty:
            raise TimeoutError(f"the controller did not answer within {seconds:.3g} s") from None
        if error is not None:
            raise error
        return answer

    def __call__(self, request: Callable[[], Any]) -> Any:
        return self.together(lambda: self.once(request))

    def together(self, requests: Callable[[], Any]) -> Any:
        """Try a function that makes several requests, each through :meth:`once`, as a whole."""
        pause, end = _FIRST_PAUSE, self.deadline
        while True:
            try:
                return requests()
            except Exception as error:
                end = min(end, time.monotonic() + self._patience)
                is_lasting = isinstance(error, _FAULTS) or "DataLoss" in type(error).__name__
                if is_lasting or (left := end - time.monotonic()) <= 0:
                    raise
            time.sleep(min(pause, left))
            pause = min(2 * pause, _LONGEST_PAUSE)


class _Look(NamedTuple):
    """A job's state, and its results by name; those are None until each has a value."""

    is_running: bool
    is_paused: bool
    results: dict[str, Any] | None


def _resume(job: Any, retry: _Retries) -> None:
    """End a pause. A request that failed may have arrived all the same, so it asks first."""
    retry.together(lambda: retry.once(job.is_paused) and retry.once(job.resume))


def _tell(name: str, listener: Listener | None, data: xarray.Dataset) -> None:
    try:
        if listener:
            listener(data)
    except Exception as error:  # neither a drawing nor a refocusing may end the run
        check.warn(f"{name} failed, and the run goes on: {error!r}")


def _reported(job: Any, retry: _Retries) -> str:
    """What went wrong on the controller, such as an overflow or a gap in strict timing."""
    if not hasattr(job, "execution_report"):
        return ""
    try:
        errors = retry(job.execution_report).errors()
    except (Exception, KeyboardInterrupt) as error:  # the data are still to be saved
        return f"its execution report could not be read: {error!r}"
    return "; ".join(dict.fromkeys(f"{each.error_code}: {each.message}" for each in errors))


class Run:
    """A program that averages a reading and its reference over ``shots`` sweeps."""

    config: dict[str, Any]
    program: Any
    shots: int
    optics: Optics

    @property
    def cycle(self) -> int:
        """After how many sweeps the pulses repeat."""
        return 1

    def _dataset(self, means: Array, shots: int, contrast: float | None) -> xarray.Dataset:
        """Label the means, which have one row for each stream."""
        raise NotImplementedError

    def _look(self, job: Any, handles: Any, retry: _Retries) -> _Look:
        # The state comes first, so that a job that has ended or paused is read at rest.
        running = retry.once(handles.is_processing)
        paused = bool(running and self.optics.pause_every and retry.once(job.is_paused))
        streams = ITERATION, *self.optics.streams

        def has_values() -> bool:
            return all(retry.once(handles.get(each).count_so_far) for each in streams)

        if running and not has_values():
            return _Look(running, paused, None)
        # The count comes first, so the averages hold at least the sweeps that are claimed for them.
        found: dict[str, Any] = {}
        for names in [ITERATION], self.optics.streams:
            options = {"wait_until_done": False, "timeout": retry.wait, "stream_names": names}
            found |= retry.once(partial(handles.fetch_results, **options))
        if not running and any(found.get(each) is None for each in streams) and has_values():
            raise ConnectionError("the controller sent an empty answer")
        return _Look(running, paused, found)

    def _read(self, found: Any, contrast: float | None) -> xarray.Dataset | None:
        last, *means = (found.get(name) for name in (ITERATION, *self.optics.streams))
        if any(each is None for each in (last, *means)):
            return None
        rows = np.array([np.ravel(each) for each in means], float)
        if rows.shape[1] != (points := self.optics.points):
            raise ValueError(f"the job has {rows.shape[1]} points, and this experiment {points}")
        data = self._dataset(self.optics.calibrated(rows), int(np.ravel(last)[0]) + 1, contrast)
        if self.optics.is_analog and self.optics.finds_polarity:
            data.attrs["polarity"] = self.optics.polarity(rows)
        if doubt := self.optics.doubt(rows):
            data.attrs["saturated"] = doubt
        object.__setattr__(self, "latest", data)
        return data

    def follow(
        self,
        job: Any,
        *,
        contrast: float | None = None,
        timeout: float | None = None,
        between: Listener | None = None,
        interval: float = 0.5,
        patience: float = 600,
    ) -> Iterator[xarray.Dataset]:
        """Yield the running averages each time that they change, until the job ends.

        The arguments are those of :meth:`fetch`. When time is up this raises ``TimeoutError``.
        """
        retry, interval = _Retries(patience, timeout), check.non_negative("interval", interval)
        period, handles = self.optics.pause_every, retry(lambda: job.result_handles)
        name = str(getattr(job, "id", None) or uuid.uuid4())
        shown, resumed_at, moving = None, 0, time.monotonic()
        try:
            while True:
                running, paused, found = retry.together(lambda: self._look(job, handles, retry))
                data = None if found is None else self._read(found, contrast)
                if data is not None:
                    data.attrs["job"] = name
                    if shown is None or not data.identical(shown):
                        shown = data.copy()
                        yield data
                if not running:
                    break
                # A job may still look paused just after it was resumed.
                if paused and period and data is not None and data.shots >= resumed_at + period:
                    _tell("between", between, data)
                    resumed_at = data.shots - data.shots % period
                    _resume(job, retry)
                    moving = time.monotonic()
                elif not paused:
                    moving = time.monotonic()
                elif time.monotonic() > moving + _STUCK_SECONDS:  # as after a broken tracking
                    _resume(job, retry)
                    moving = time.monotonic()
                if (left := retry.deadline - time.monotonic()) <= 0:
                    raise TimeoutError(f"the job is still running after {timeout:g} s")
                time.sleep(min(interval, left))
        finally:
            if period:
                with contextlib.suppress(Exception):
                    _resume(job, _Retries(patience, _CLOSING_SECONDS))
        if retry(getattr(handles.get(self.optics.streams[0]), "has_dataloss", bool)):
            raise RuntimeError("the controller lost data, so counts may belong to other points")

    def fetch(
        self,
        job: Any,
        *,
        contrast: float | None = None,
        contrast_error: float | None = None,
        progress: bool = True,
        timeout: float | None = None,
        callback: Listener | None = None,
        between: Listener | None = None,
        checkpoint: PathLike | None = None,
        interval: float = 0.5,
        patience: float = 600,
    ) -> xarray.Dataset:
        """Follow a running job to its end, and return its results.

        A request that fails, or has no answer within a minute, is tried again. After a timeout,
        Ctrl-C or a lasting failure, or if the job ends early, this warns and returns the averages
        so far. It never halts the job, and it resumes one that stands at a pause. If there are no
        averages yet, it raises.

        Parameters
        ----------
        job : qm job
            From ``qm.execute(experiment.program)``.
        contrast : float, optional
            The fraction by which |1⟩ is darker than |0⟩. By default it comes from the experiment's
            ``references``, or else from its setup. With a contrast, the result also has ``z`` (or
            ``x``) and its error, which is that of the photons.
        contrast_error : float, optional
            The standard error of a ``contrast`` that you give; one from bring-up carries its own.
            It is common to all points, so ``z`` carries it to the estimators as ``scale_error``.
        progress : bool
            Whether to print the progress.
        timeout : float, optional
            The most seconds to wait.
        callback : callable, optional
            Gets the running Dataset each time that it changes; ``plot.live()`` is one. An error
            in it only gives a warning.
        between : callable, optional
            Gets it at each pause of ``pause_every``. The job goes on when this returns or fails.
        checkpoint : str or path, optional
            A netCDF file that is replaced, whole, every 30 s and at the end. If it holds anything
            but this job, that is first kept beside it, as ``name.1.nc`` and so on.
        interval : float
            Seconds between two looks at the job.
        patience : float
            For how many seconds requests may fail in a row. The pause between two tries doubles,
            up to 30 s.

        Returns
        -------
        xarray.Dataset
            With the dimensions of :func:`scan`: ``counts`` and ``flipped_counts`` (photons a
            shot), and the paper's ``contrast`` with ``contrast_error``. Its attributes have the
            ``shots`` done, the ``job``, how the run ``ended``, any ``errors`` that the controller
            reported, and all that :func:`arguments_of` needs.
        """
        if contrast_error is not None:
            if contrast is None:
                raise ValueError("contrast_error goes with contrast; give both")
            contrast = Uncertain(contrast, check.non_negative("contrast_error", contrast_error))
        self._check_listeners(contrast, callback, between, checkpoint)
        show, began = sdk.load("qualang_tools.results").progress_counter, time.time()
        data, ended, saved = None, "complete", -np.inf
        options: Any = {"timeout": timeout, "interval": interval, "patience": patience}
        readings: Any = self.follow(job, contrast=contrast, between=between, **options)
        try:
            with contextlib.closing(readings):
                for data in readings:
                    if checkpoint is not None and time.monotonic() > saved + _CHECKPOINT_SECONDS:
                        checkpoints.save(data.assign_attrs(ended="running"), checkpoint)
                        saved = time.monotonic()
                    if progress:
                        show(data.shots - 1, self.shots, start_time=began)
                    _tell("the callback", callback, data)
        except (Exception, KeyboardInterrupt) as error:
            if data is None:
                raise
            ended = "interrupted" if isinstance(error, KeyboardInterrupt) else repr(error)
        errors = _reported(job, _Retries(patience, _CLOSING_SECONDS if ended == "complete" else 1))
        if data is None:
            cause = errors or "see job.execution_report()"
            raise RuntimeError(f"the job ended before its first whole sweep; {cause}")
        if ended == "complete" and data.shots < self.shots:
            ended = "halted or failed"
        data.attrs |= {"ended": ended, "errors": errors}
        if checkpoint is not None:
            checkpoints.save(data, checkpoint)
        if "saturated" in data.attrs:
            check.warn(f"the readings are cut off: {data.saturated}")
        if errors:
            check.warn(f"the controller may not have played what was asked: {errors}")
        if ended != "complete":
            check.warn(
                f"the run ended early ({ended}); these are the averages of {data.shots:,} of "
                f"{self.shots:,} sweeps. If the job still runs, fetch again or halt it"
                + ", or it will wait at its next pause"
                * bool(self.optics.pause_every)
            )
        return data

    def _check_listeners(self, contrast: Any, callback: Any, between: Any, checkpoint: Any) -> None:
        """Refuse at once what would otherwise fail hours later."""
        if contrast is not None:
            Readout(contrast=contrast)
        for name, value in ("callback", callback), ("between", between):
            if value is not None and not callable(value):
                raise TypeError(f"{name} must be a function of the Dataset, got {value!r}")
        if between and not self.optics.pause_every:
            raise ValueError("between is called at pauses; build the experiment with pause_every")
        if checkpoint is not None:
            require_writable(checkpoint)

    def brightness(self, job: Any, machine: Any, *, timeout: float = 30) -> float:
        """During a pause, turn the laser on and read the detector, for the lab's own tracking.

        Call it from ``between``, as often as you like. The job is paused again afterwards.

        Parameters
        ----------
        job, machine
            The paused job, and the open quantum machine that runs it. Its IO1 is used.
        timeout : float
            The most seconds to wait.

        Returns
        -------
        float
            Photons a µs, or volts from a photodiode.
        """
        if not self.optics.tracking:
            raise ValueError("build the experiment with pause_every and tracking")
        retry = _Retries(timeout, timeout)
        stream = retry(lambda: job.result_handles).get(TRACKING)
        if not retry(job.is_paused):
            raise ValueError("the job must stand at a pause; call this from between")
        before = retry(stream.count_so_far)
        request = uuid.uuid4().int % 2**30  # any new value
        # On an OPX1000 the job has the IO values, and the machine's own method is deprecated.
        owner = job if hasattr(job, "set_io1_value") else machine
        retry(lambda: owner.set_io1_value(request))
        retry.once(job.resume)  # not tried twice, which could end the pause
        while retry(stream.count_so_far) == before or not retry(job.is_paused):
            if time.monotonic() > retry.deadline:
                raise TimeoutError(f"no counts came within {timeout:g} s")
            time.sleep(0.005)
        blocks = np.asarray(retry(lambda: stream.fetch(before, timeout=retry.wait)))
        return self.optics.level(float(np.mean(blocks["value"] if blocks.dtype.names else blocks)))
