import struct
from pathlib import Path

import numpy as np
import pytest
from common import lab_file
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.io import savemat

import qutip_qif as qif
from qutip_qif import io

TAPS = [-0.0125, 0.25, 0.525, 0.25, 1.5e-05]
GAMMA = 2 * np.pi * 28e3  # rad/µs for a tesla


def write(text, name="table.csv", encoding="utf-8"):
    Path(name).write_bytes(text.encode(encoding))
    return name


@given(
    st.sampled_from(
        [(",", "."), (";", ","), (";", "."), ("\t", "."), ("\t", ","), ("  ", "."), ("  ", ",")]
    ),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from([[], ["Run 7, sample Ä", ""], ["# 2026-01-01", "Averages;1000", ""]]),
    st.tuples(*[st.booleans()] * 4),
)
def test_every_spelling_of_a_table_reads_the_same(marks, encoding, newline, titles, flags):
    (separator, decimal), (trailing, descending, gaps, quoted) = marks, flags
    rows = [[0.5, 12.5], [1.5, 3.0], [1200.25, 1.5e-05]]

    def save(header, rows):
        lines = [[str(v).replace(".", decimal) for v in row] for row in rows]
        quote = '"' if quoted and separator != "  " else ""
        lines = [
            separator.join(quote + c + quote for c in row) + separator * trailing
            for row in [header, *lines]
        ]
        return write((newline * (1 + gaps)).join(titles + lines), encoding=encoding)

    ordered = rows[:: -1 if descending else 1]
    trace = io.read_trace(save(["tau (µs)", "signal"], ordered))
    assert_allclose(np.transpose(trace[:2]), rows, rtol=1e-14)
    spectrum = io.read_spectrum(save(["f [MHz]", "S ((rad/µs)²/MHz)"], ordered))
    assert_allclose(np.transpose([spectrum.frequencies, spectrum.values]), rows, rtol=1e-14)
    assert io.read_taps(save(["taps"], [[tap] for tap in TAPS])).tolist() == TAPS
    assert io.read_taps(save(["# taps"], [TAPS])).tolist() == TAPS


@pytest.mark.parametrize(
    ("unit", "expected"),
    [
        ("(rad/us)^2/MHz", 4),
        ("rad^2/s^2/Hz", 4e-6),
        ("(rad/s)/sqrt(Hz)", 16e-6),
        ("Hz^2/Hz", 4 * (2e-6 * np.pi) ** 2 * 1e6),
        ("kHz/√Hz", (4 * 2e-3 * np.pi) ** 2 * 1e6),
        ("nT/rtHz", (4e-9 * GAMMA) ** 2 * 1e6),
        ("pT/Hz^0.5", (4e-12 * GAMMA) ** 2 * 1e6),
        ("µT²/Hz", 4 * (1e-6 * GAMMA) ** 2 * 1e6),
        ("mG/sqrt(Hz)", (4e-7 * GAMMA) ** 2 * 1e6),
        ("rad^2/Hz", 4e6 * (2 * np.pi * 0.002) ** 2),
        ("dBc/Hz", 2e6 * 10**0.4 * (2 * np.pi * 0.002) ** 2),
    ],
)
@pytest.mark.filterwarnings("ignore:.*the header does not state")
def test_units_of_a_spectrum(unit, expected):
    named = io.read_spectrum(write(f"offset (kHz),noise [{unit}]\n2,4\n3,4\n"))
    assert (named.frequencies[0], named.values[0]) == pytest.approx((0.002, expected))
    assert io.read_spectrum(write("2 4\n3 4\n"), frequency_unit="kHz", psd_unit=unit) == named


@pytest.mark.filterwarnings("ignore:.*the header does not state")
def test_phase_noise_dephases_as_the_oscillator_does():
    # White frequency noise: L(f) = linewidth / (2π f²), and coherence falls as exp(-π linewidth t).
    f, linewidth = np.geomspace(1, 1e9, 50), 1e4
    np.savetxt("pn.txt", np.column_stack([f, 10 * np.log10(linewidth / (2 * np.pi * f**2))]))
    noise = io.read_spectrum("pn.txt", frequency_unit="Hz", psd_unit="dBc/Hz")
    z = qif.predict_decay(qif.ramsey(10.0, pi_duration=0), noise)
    assert z == pytest.approx(np.exp(-np.pi * linewidth * 10e-6), rel=1e-4)


@pytest.mark.filterwarnings("ignore:.*the header does not state")
def test_an_instruments_export():
    text = "Type;X-1;\nStart;1.000000;Hz\nCount;50;\nx-Unit;Hz;\n"
    text += "y-Unit;dBc/Hz;\nValues;2;\n1.5;-50.0;\n10.0;-60.5;\n"
    assert io.read_spectrum(write(text)).frequencies == pytest.approx([1.5e-6, 1e-5])
    with pytest.raises(ValueError, match="3 rows are announced"):
        io.read_spectrum(write(text.replace("Values;2", "Values;3")))


@pytest.mark.filterwarnings("ignore:.*the header does not state")
def test_real_phase_noise_file_predicts_a_decay():
    path = lab_file("dro_phase_noise.DAT")
    noise = io.read_spectrum(path)
    f, level = np.loadtxt(path, delimiter=";", skiprows=119, usecols=(0, 1)).T
    assert noise.frequencies.size == 1231
    # An echo's phase is φ(0) - 2 φ(T/2) + φ(T).
    fine = np.linspace(1, 1e6, 2 * 10**6)
    phase = 2 * 10 ** (np.interp(np.log(fine), np.log(f), level) / 10)
    variance = np.trapezoid(phase * 16 * np.sin(np.pi * fine * 1e-3 / 2) ** 4, fine)
    z = qif.predict_decay(qif.hahn(1000.0, pi_duration=0), noise)
    assert -np.log(z) == pytest.approx(variance / 2, rel=1e-3)


@pytest.mark.parametrize(
    "order", ["Signal\tSignal2\tError\tError2", "Signal\tError\tSignal2\tError2"]
)
def test_alternating_qudi_trace(order):
    columns = {"Signal": "1.1", "Signal2": "0.9", "Error": "0.01", "Error2": "0.02"}
    row = "\t".join(columns[name] for name in order.split())
    text = "#alternating: True\n#\n#Data:\n#=====\n"
    text += f"#Controlled variable(s)\t{order}\n1e-8\t{row}\n2e-8\t{row}\n"
    assert_allclose(
        np.array(io.read_trace(write(text, "a.dat")))[:, 1], [0.02, 1.1, 0.01, 0.9, 0.02]
    )


def test_columns_are_found_by_name():
    trace = io.read_trace(write(",error,signal,time_ns,notes\n0,0.1,0.9,500,a\n1,0.2,0.8,900,b\n"))
    assert_allclose(trace[:3], [[0.5, 0.9], [0.9, 0.8], [0.1, 0.2]])
    assert io.read_trace(write("time,signal\nms,counts\n1,5\n2,6\n")).times.tolist() == [
        1000,
        2000,
    ]
    f, gains = io.read_response(
        write("f/kHz,gain (dB),phase (deg)\n900,0,90\n500,-20,0\n500,-40,0\n")
    )
    assert_allclose([f, gains], [[0.5, 0.5, 0.9], [0.01, 0.1, 1j]], atol=1e-15)


def test_taps_in_binary_and_matlab_files():
    np.save("t.npy", np.array(TAPS)[:, None])
    savemat("t.mat", {"Num": TAPS, "fs": 20})
    head = f"% Generated\n% Filter Length : {len(TAPS)}\n\nNumerator:\n"
    write(head + "".join(f"{tap:.20f}   \r\n" for tap in TAPS), "d.fcf")
    write(head + "\n".join(struct.pack(">d", tap).hex() for tap in TAPS), "h.fcf")
    for name in ("t.npy", "t.mat", "d.fcf", "h.fcf"):
        assert io.read_taps(name).tolist() == TAPS
    savemat("two.mat", {"a": [1, 2], "b": TAPS})
    assert io.read_taps("two.mat", variable="b").tolist() == TAPS
    np.save("object.npy", np.array([{}]))
    np.save("matrix.npy", np.eye(3))
    write("junk", "junk.mat")
    for name, message in (
        ("two.mat", "give variable"),
        ("object.npy", "cannot read"),
        ("matrix.npy", "one-dim"),
        ("junk.mat", "cannot read"),
    ):
        with pytest.raises(ValueError, match=message):
            io.read_taps(name)


@pytest.mark.parametrize(
    ("reader", "text", "message"),
    [
        (io.read_trace, "t (us),y\n1,2\n2,oops\n3,4\n", "line 3.*'oops'"),
        (io.read_trace, "t (us),y\nn/a,2\n2,3\n3,4\n", "line 2.*'n/a'"),
        (io.read_trace, "t (us),y\n1,2\n2,nan\n", "line 3"),
        (io.read_trace, "t (us),y\n1,2\n2\n3,4\n", "line 3"),
        (io.read_trace, "t (us),y\n1,2\n2,3\ntotal,5\n", "line 4"),
        (io.read_trace, "t,y\n1,2\n2,3\n", "give time_unit"),
        (io.read_trace, "t (us);y\n1,000;2\n2,500;3\n", "line 2.*thousands"),
        (io.read_spectrum, "omega (Hz),S (Hz^2/Hz)\n1,2\n2,3\n", "give frequency_unit"),
        (io.read_spectrum, "f (Hz),S (nT/Hz)\n1,2\n2,3\n", "give psd_unit"),
        (io.read_spectrum, "f (Hz),S (V^2/Hz)\n1,2\n2,3\n", "give psd_unit"),
        (io.read_spectrum, "f (Hz),S (Hz^2/Hz)\n1,2\n2,-3\n", "line 3.*negative"),
        (io.read_spectrum, "f (Hz),S (Hz^2/Hz)\n1,2\n1,3\n", "line 3.*also on line 2"),
        (
            lambda p: io.read_spectrum(p, frequency_unit="MHz"),
            "f (Hz),S (Hz^2/Hz)\n1,2\n2,3\n",
            "contradicts",
        ),
        (io.read_taps, "taps\nn/a\n0.5\n0.25\n", "line 2"),
        (io.read_taps, 'taps\n0.1\n""\n0.25\n', "line 3"),
        (io.read_taps, "5,1\n1,3\n2,1\n", "one column or one row"),
        (io.read_taps, "% x\nNumerator:\n1\n2\nDenominator:\n1\n0.5\n", "one FIR"),
        (io.read_taps, "% Filter Length : 3\nNumerator:\n1\n2\n", "declares 3"),
        (io.read_taps, "", "no rows"),
        (io.read_decays, "protocol,duration (us),z,error\nhahn,4,0.9,0.1\n", "pi_duration"),
    ],
)
def test_what_is_bad_or_ambiguous_is_named(reader, text, message):
    with pytest.raises(ValueError, match=message):
        reader(write(text))


def test_size_limit():
    with open("big.csv", "wb") as file:
        file.truncate(50_000_001)
    with pytest.raises(ValueError, match="limit of 50 MB"):
        io.read_trace("big.csv")


@given(st.text('0123456789.,;\t\n -e"#%(us)Hz', max_size=60))
def test_no_text_crashes_a_reader(text):
    for reader in (
        io.read_taps,
        io.read_trace,
        io.read_spectrum,
        io.read_response,
        io.read_decays,
    ):
        try:
            assert reader(write(text)) is not None
        except ValueError as error:
            assert "table.csv" in str(error)
