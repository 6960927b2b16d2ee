import json
import os
from pathlib import Path

import numpy as np
import pytest
from common import DRIVE, vector
from numpy.testing import assert_allclose

import qutip_qif as qif

FIXTURES = Path(__file__).parent / "fixtures" / "v1"
# What QuTiP gave for each protocol, under Tone(1.3, 0.7, 0.4), when the file was written.
EXPECTED = json.loads((FIXTURES.parent / "v1.json").read_text())
LATER = [
    (version, name, expected)
    for version in (2, 3, 4)
    for name, expected in json.loads((FIXTURES.parent / f"v{version}.json").read_text()).items()
]


@pytest.mark.parametrize("name", EXPECTED)
def test_version_1_files_open_whole_and_survive_a_round_trip(name):
    protocol = qif.load(FIXTURES / f"{name}.json")
    assert_allclose(
        vector(qif.scan(protocol, frequency=1.3, amplitude=0.7, phase=0.4)),
        EXPECTED[name],
        atol=1e-6,
    )
    qif.save(protocol, "again.json")
    assert qif.load("again.json") == protocol
    t = np.linspace(0, protocol.duration, 99)
    assert (qif.load("again.json").fields(t) == protocol.fields(t)).all()


@pytest.mark.parametrize("version, name, expected", LATER)
def test_later_versions_open_whole(version, name, expected):
    protocol = qif.load(FIXTURES.parent / f"v{version}" / f"{name}.json")
    data = qif.scan(protocol, frequency=1.3, amplitude=0.7, phase=0.4)
    assert_allclose(vector(data), expected, atol=1e-6)
    qif.save(protocol, "again.json")
    assert qif.load("again.json") == protocol
    assert json.loads(Path("again.json").read_text())["version"] == version


def test_a_failed_save_loses_nothing(monkeypatch):
    qif.save(DRIVE, "drive.json")

    def fail(_):
        raise OSError("disk full")

    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(OSError, match="disk full"):
        qif.save(qif.idle(1), "drive.json")
    assert os.listdir() == ["drive.json"]
    assert qif.load("drive.json") == DRIVE


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"version": 1', '"version": 9', "upgrade"),
        ('"format"', '"other"', "not a saved protocol"),
        ('"peak": 0.9', '"peak": 1.9', "peak must be below 1"),
        ('"peak": 0.9', '"peak": NaN', "finite"),
        ('"peak": 0.9, ', "", "missing or unknown"),
        ('"peak": 0.9', '"peak": 0.9, "peak": 0.5', "twice"),
        ('"kind": "qif"', '"kind": "os.system"', "kind must be"),
        ("}}", "", "not valid JSON"),
    ],
)
def test_damaged_files_are_refused(old, new, message):
    qif.save(DRIVE, path := Path("drive.json"))
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(ValueError, match=message):
        qif.load(path)


def test_a_suffix_that_promises_another_format_is_queried_and_still_loads():
    with pytest.warns(qif.QIFWarning, match="iq_samples"):
        qif.save(qif.hahn(1.0), "drive.CSV")
    assert qif.load("drive.CSV") == qif.hahn(1.0)
