"""A job whose results go through the SDK's own classes, from a service that is held in memory."""

import uuid
from types import SimpleNamespace

import numpy as np
from qm import StreamsManager
from qm.api.models.capabilities import QopCaps, ServerCapabilities
from qm.api.models.jobs import JobNamedResultHeader, JobResultItemSchema, JobStreamingState

NAMES = "counts", "flipped_counts", "iteration"


class Rows(list):
    """The oldest SDK reads results asynchronously."""

    async def __aiter__(self):
        for row in self:
            yield row


class Job:
    """Gains ``pace`` sweeps at each look, up to ``last``, and then is in the state ``ending``."""

    def __init__(self, counts, last, pace=10**9, ending="done", pause_every=None):
        self.counts, self.last, self.pace, self.ending = np.array(counts), last, pace, ending
        self.id = str(uuid.uuid4())
        self.sweeps, self.pause_every, self.stop = 0, pause_every, pause_every or last

    @property
    def result_handles(self):
        """As on a real job, this asks the service for the schema."""
        return StreamsManager(self, ServerCapabilities(QopCaps.qop2_caps()), None)

    def is_paused(self):
        return self.sweeps == self.stop < self.last

    def resume(self):
        assert self.is_paused()
        self.stop += self.pause_every

    def values(self, name):
        if name == "iteration":
            return np.array([self.sweeps - 1.0])
        return self.counts[NAMES.index(name) :: 2].astype(float)

    def get_job_result_schema(self):
        return {n: JobResultItemSchema(n, '"<f8"', self.values(n).shape, True, 1) for n in NAMES}

    def get_job_state(self):
        self.sweeps = min(self.sweeps + self.pace, self.stop, self.last)
        state = self.ending if self.sweeps == self.last else "running"
        return JobStreamingState("job", state == "done", state == "halted", state == "lossy")

    def get_named_header(self, name, flat_struct):
        if self.sweeps == self.last and isinstance(self.ending, BaseException):
            raise self.ending
        lost = self.sweeps == self.last and self.ending == "lossy"
        kind = f'[["value", "<f8", {list(self.values(name).shape)}]]'
        return JobNamedResultHeader(min(self.sweeps, 1), kind, (1,), lost, False)

    def get_job_named_result(self, name, *_):
        row = SimpleNamespace(data=self.values(name).tobytes(), count_of_items=1)
        return Rows([row] if self.sweeps else [])
