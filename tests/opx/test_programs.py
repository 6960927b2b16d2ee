from types import SimpleNamespace

import numpy as np
import pytest
from common import DRIVE, KERNEL
from numpy.testing import assert_allclose
from walker import Walker, final_z

import qutip_qif as qif
from qutip_qif import opx

GAIN = 10


class Job:
    """Stands in for a controller: it walks the program and simulates every shot in QuTiP."""

    def __init__(self, run):
        counts = []
        for plays in Walker(run.program, run.config).shots():
            laser, *middle, again, counter = plays
            assert (laser.operation, again.operation) == ("laser_ON", "laser_ON")
            assert counter.start == again.start
            start = laser.start + laser.length + 1000
            tones = [p for p in middle if p.element == "RF"]
            assert all(tone.start == start for tone in tones)

            def signal(t, tones=tones):
                total = 0 * t
                for p in tones:
                    # Pieces never straddle the tone's end, so the middle decides.
                    if t.mean() < p.start + p.length:
                        total = (p.samples * np.exp(2e-9j * np.pi * p.hertz * (t - p.origin))).real
                return GAIN * total

            counts.append(
                0.03 * (1 - 0.3 * (1 - final_z(middle, signal, start, counter.start)) / 2)
            )
        self.data = {
            "counts": counts[::2],
            "flipped_counts": counts[1::2],
            "iteration": 10**6 - 1,
        }
        self.result_handles = self
        for name in self.data:
            setattr(self, name, None)

    def get(self, name):
        return SimpleNamespace(wait_for_values=lambda n: None)

    def is_processing(self):
        return False

    def fetch_results(self, wait_until_done, stream_names):
        return self.data


def band(center=1.35, duration=4.0, phase=0):
    return qif.synthesize(qif.bandpass(center, 1 / duration, duration, phase=phase))


SWEEPS = {
    "frequency": ({"QIF": DRIVE, "CPMG": qif.cpmg(4, 4.0)}, {"frequency": [0.5, 1.35, 1.41]}),
    "centre": ({f: band(f) for f in (1.0, 1.3)}, {"frequency": 1.3, "phase": [0.4, -2]}),
    "filter phase": ({p: band(phase=p) for p in (0.5, 2)}, {"frequency": 1.35, "phase": 0.3}),
    "amplitude": (
        qif.cpmg(5, 2.002),
        {"frequency": 1.25, "amplitude": [0, 0.5, -1], "phase": 1},
    ),
    "drive": (
        {"QIF": DRIVE, "CP": qif.cp(8, 4.0)},
        {"amplitude": 0, "drive_scale": [0.9, 1.04]},
    ),
    "duration": ({9.001: band(duration=9.001), 4: qif.cpmg(10, 4)}, {"frequency": [1.3]}),
}


@pytest.mark.parametrize("readout", ["z", "x"])
@pytest.mark.parametrize("name", SWEEPS)
def test_programs_measure_what_scan_simulates(name, readout):
    protocols, sweep = SWEEPS[name]
    sweep = {"amplitude": 0.8} | sweep
    run = opx.experiment(
        protocols, opx.starter_config(), signal_gain=GAIN, shots=1, readout=readout, **sweep
    )
    opx.script(run.program, run.config)
    data, expected = (
        run.fetch(Job(run), contrast=0.3, progress=False),
        qif.scan(protocols, **sweep),
    )
    assert data[readout].dims == expected.z.dims
    assert data.coords.equals(expected.coords)
    assert_allclose(data[readout], expected[readout], atol=2e-3)
    assert_allclose(
        data.contrast,
        2 * (data.counts - data.flipped_counts) / (data.counts + data.flipped_counts),
        atol=1e-14,
    )


def test_linear_readout_of_protected_qif_is_signed(capsys):
    run = opx.experiment(
        qif.protect(KERNEL, park=5),
        opx.starter_config(),
        frequency=1.35,
        amplitude=[-0.3, 0.3],
        signal_gain=GAIN,
        shots=1,
        readout="x",
    )
    job = Job(run)
    job.data["iteration"] = 0
    assert_allclose(
        run.fetch(job, contrast=0.3).x, np.sin(0.759952 * np.array([0.3, -0.3])), atol=2e-3
    )
    assert "100.0%" in capsys.readouterr().out
    assert "z" not in run.fetch(job, progress=False)


def test_a_bank_shares_the_memory():
    bank = {f: band(f) for f in np.linspace(0.5, 3.5, 31)}
    run = opx.experiment(bank, opx.starter_config())
    assert max(pulses.step for pulses in run.exports) == 2
    assert 60_000 < sum(pulses.samples for pulses in run.exports) <= 65_000


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"amplitude": 1}, "signal_gain"),
        ({"amplitude": 9, "signal_gain": 10}, r"0\.9 V"),
        ({"amplitude": 3, "signal_gain": 10}, "limit of 2"),
        ({"drive_scale": [1, 2]}, r"\[-2, 2\)"),
        ({"frequency": 1.35e6}, "at most 400 MHz"),
        ({"setup": opx.Setup(laser="AOM2")}, "no 'AOM2'"),
        ({"drive_scale": 0.5, "calibration": ([0.1, 0.2], [10, 15])}, "non-linear"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        opx.experiment(DRIVE, opx.starter_config(), **arguments)
