import json
import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray
from common import DRIVE, ROOT
from numpy.testing import assert_allclose

import qutip_qif as qif
from qutip_qif.cli import main
from qutip_qif.tuning.design_sample import DesignSample


def run(line):
    try:
        return main(line.split())
    except SystemExit as stop:
        return stop.code


def is_png(path):
    return Path(path).read_bytes().startswith(b"\x89PNG")


def test_design(capsys):
    assert run("design") == 0
    assert "0.41 MHz" in capsys.readouterr().out
    assert qif.load("qif-design.json") == DRIVE
    assert is_png("qif-design.png")
    assert run("design --park 5 -o p.json") == 0
    assert qif.load("p.json").park == 5
    assert run("design --cutoff 0.1") == 0
    assert "warning: a duration of 4 cannot resolve" in capsys.readouterr().err


def test_design_from_files():
    Path("taps.txt").write_text("1\n-2\n1.5\n")
    Path("gain.csv").write_text("f (kHz);gain\n1000;1\n2000;0,5\n")
    assert run("design --taps taps.txt --fs 5 -o a") == run("design --response gain.csv -o b") == 0
    assert qif.load("a.json").kernel == qif.from_taps([1, -2, 1.5], 5)
    assert qif.load("b.json").kernel == qif.from_response([1, 2], [1, 0.5], 4)


def test_the_first_command_prints_what_the_readme_shows(capsys):
    assert run("versus") == 0 and is_png("qif-versus.png")
    printed, readme = capsys.readouterr().out, (ROOT / "README.md").read_text("utf-8")
    assert "XY8 finds a lone tone soonest" in printed and len(printed.splitlines()) <= 15
    for name in "CPMG", "XY8", "the paper's QIF", "refocused QIF":
        rows = (re.search(rf"(?m)^\W*{name}[ |]+(\d.*)", text)[1] for text in (printed, readme))
        ours, shown = ([float(x) for x in re.findall(r"[\d.]+", r.replace(",", ""))] for r in rows)
        assert_allclose(ours, shown, rtol=0.1)


@pytest.mark.slow
def test_compare_needs_no_arguments(capsys):
    assert run("compare") == 0
    data = xarray.load_dataset("qif-compare.nc")
    assert {"QIF", "CPMG", "XY8", "idle"} < set(data.protocol.values)
    assert_allclose(data.decay_z.sel(protocol="idle"), np.exp(-data.duration / 4000), atol=1e-6)
    assert data.decay_fidelity.dims == ("protocol", "duration")
    lines = capsys.readouterr().out.splitlines()
    assert f"{float(data.fidelity.sel(protocol='XY8')):.4f}" in "".join(lines)
    assert len(lines) <= 27 and max(map(len, lines)) <= 100
    assert " ".join(lines).endswith(data.verdict.replace("\n", " "))
    assert is_png("qif-compare.png")


@pytest.mark.parametrize(("kind", "phase", "power"), [("random", None, 0.7), ("known", 0, 0.4)])
def test_the_shipped_detectors_are_for_the_default_comparison(kind, phase, power):
    noise = [qif.OneOverF(0.7, 1e-3, 10), qif.Relaxation(4000)]
    shipped = qif.load(Path(qif.__file__).parent / "cli" / f"detector-{kind}.json")
    assert (*shipped.centers, shipped.duration, shipped.max_rabi) == (1, 4, 15.625)
    assert shipped.phase == phase and shipped.figures.power == pytest.approx(power, rel=0.05)
    expected = DesignSample.of("detector", noise, None, 4, 2 * 15.625)
    assert shipped.sample.bath[1].sum() == pytest.approx(expected.bath[1].sum())
    assert_allclose(shipped.sample.rates, expected.rates)


@pytest.mark.slow
def test_from_decays_to_a_spectrum_to_a_comparison():
    noise, bank = [qif.White(0.05), qif.Relaxation(500)], qif.filter_bank(1, 2, 4.0)
    qif.save(bank[1], "first.json")
    rows = [
        f"qif,4,{f},0.25,,,{float(qif.scan(p, noise=noise).z)},1e-4"
        for f, p in list(bank.items())[1:]
    ]
    rows.append(f"first.json,,,,,,{float(qif.scan(bank[1], noise=noise).z)},1e-4")
    rows.append(f"CPMG,4,,,8,32,{float(qif.scan(qif.cpmg(8, 4), noise=noise).z)},1e-4")
    header = "protocol,duration (us),center (MHz),cutoff (MHz),pulses,pi_duration (ns),z,error"
    Path("decays.csv").write_text("\n".join([header, *rows]))
    assert run("spectrum decays.csv --t1 500 --tail-exponent 0") == 0
    assert_allclose(qif.io.read_spectrum("qif-spectrum.csv").values, 0.05, rtol=0.02)
    assert is_png("qif-spectrum.png")
    assert (
        run(
            "compare --spectrum qif-spectrum.csv --longest 1 --trajectories 16 --no-detector --full"
        )
        == 0
    )
    assert "Tabulated" in xarray.load_dataset("qif-compare.nc").noise


def test_paper():
    assert run("paper 2B fig3c s2 -o out") == 0
    assert len(os.listdir("out")) == 6
    assert xarray.load_dataset("out/fig3c.nc").delay == pytest.approx(np.pi / 8, abs=0.05)


def test_export_csv():
    qif.save(DRIVE, "drive.json")
    assert run("export drive.json --csv --rate 2000 --calibration 100") == 0
    t, i, q = np.loadtxt("qif-export.csv", delimiter=",", skiprows=1).T
    assert_allclose(200 * np.pi * (i + 1j * q), DRIVE.fields(t + 0.00025)[0], atol=1e-4)


def test_export_writes_a_config_and_a_script_that_runs():
    pytest.importorskip("qm")
    qif.save(DRIVE, "drive.json")
    Path("lab.json").write_text(json.dumps(qif.opx.starter_config("lf-fem-octave")))
    assert run("export drive.json --config lab.json --name mine") == 0
    scope = runpy.run_path("qif-export.py")
    scope["prog"].to_protobuf(scope["config"])
    assert "mine" in qif.opx.read_config("qif-export.json")["elements"]["NV"]["operations"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("design --center nan", "finite"),
        ("design --duration -4", "duration"),
        ("design --peak 1", "peak must be below 1"),
        ("design --center 200 --fs 250", "Nyquist"),
        ("design --center 1.35e6", "too large"),
        ("design --center fast", "invalid float"),
        ("design --taps missing.txt --fs 1", "missing.txt"),
        ("design --taps drive.json --cutoff 1", "input of this command|no effect"),
        ("design -o nowhere/x", "folder does not exist"),
        ("compare --t1 10 --t2 21", "t2 must be at most"),
        ("compare --center 1e6", "too large"),
        ("compare --high 1e7", "too large"),
        ("compare --longest 1000000000", "too large"),
        ("compare --spectrum drive.json", "drive.json"),
        ("paper 9z", "FIGURE must be"),
        ("export drive.json -o drive", "input of this command"),
        ("spectrum drive.json", "drive.json"),
        ("", "required"),
    ],
)
def test_errors_are_one_line_and_leave_no_file(line, message, capsys):
    qif.save(DRIVE, "drive.json")
    assert run(line) == 2
    (text,) = capsys.readouterr().err.splitlines()
    assert any(part in text for part in message.split("|"))
    assert os.listdir() == ["drive.json"]


@pytest.mark.slow
def test_an_ascii_console_is_no_obstacle():
    command = [sys.executable, "-m", "qutip_qif", "design"]
    assert b"1.35 MHz" in subprocess.check_output(
        command, env=os.environ | {"PYTHONIOENCODING": "ascii"}
    )


def test_units_both_spellings_and_the_format_that_the_name_asks_for(capsys):
    assert run("design --centre 1.35MHz --cutoff 250kHz --duration 4us -o f.pdf") == 0
    assert qif.load("f.json") == DRIVE and Path("f.pdf").read_bytes().startswith(b"%PDF")
    assert sorted(os.listdir()) == ["f.json", "f.pdf"]
    assert run("design --duration 4000ns --phase -90deg") == 0
    assert qif.load("qif-design.json").kernel == qif.bandpass(1.35, 0.25, 4, phase=-np.pi / 2)
    assert run("design --duration 4MHz") == 2 and "in s, ms, us" in capsys.readouterr().err
