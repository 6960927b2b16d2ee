"""A reader gives the true values, or warns or refuses, and its advice then gives them."""

import csv
import re
import sys
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import qutip_qif as qif
from qutip_qif import io
from qutip_qif.cli import main

AXIS, VALUES = np.array([20.0, 45.5, 60, 110]), np.array([0.9, 0.62, 0.71, 0.4])
SPREAD, EXTRA = np.array([0.01, 0.02, 0.015, 0.03]), np.array([21.5, 21.7, 21.4, 21.6])
#: For each reader: every column's argument, clear and unclear names, unit and its argument.
READERS = {
    "trace": [
        ("time", ["tau", "Delay"], "sweep", "ns", "time_unit", AXIS),
        ("values", ["Signal", "counts"], "ch1", None, None, VALUES),
        ("errors", ["Error", "std"], "err of fit", None, None, SPREAD),
    ],
    "spectrum": [
        ("frequency", ["f", "Frequency"], "sweep", "kHz", "frequency_unit", AXIS),
        ("column", ["PSD", "noise"], "ch1", "(rad/us)^2/MHz", "psd_unit", VALUES),
    ],
    "response": [
        ("frequency", ["freq"], "sweep", "kHz", "frequency_unit", AXIS),
        ("gain", ["gain", "Magnitude"], "ch1", "dB", "gain_unit", 20 * np.log10(VALUES)),
        ("phase", ["phase"], "angle", "deg", "phase_unit", np.degrees(SPREAD)),
    ],
    "taps": [("column", ["taps", "h"], "ch1", None, None, VALUES)],
}
TRUTH = {
    "trace": (lambda r: r[:3], [AXIS / 1000, VALUES, SPREAD]),
    "spectrum": (lambda r: [r.frequencies, r.values], [AXIS / 1000, VALUES]),
    "response": (tuple, [AXIS / 1000, VALUES * np.exp(1j * SPREAD)]),
    "taps": (np.array, VALUES),
}


def written(writer, names, data, index, unit_row):
    """The source, and how many columns the writer puts before the data."""
    frame = pd.DataFrame(np.transpose(data), columns=names)
    if writer == "frame":
        return frame, 0
    if writer.startswith("pandas"):
        frame.to_csv("t.csv", index=index, sep=writer[-1])
        return "t.csv", index
    rows = [[i] * index + row for i, row in enumerate(frame.values.tolist())]
    head = [["Point"] * index + names] + [[""] * index + unit_row] * bool(unit_row)
    if writer == "numpy":
        np.savetxt(
            "t.txt",
            rows,
            delimiter="\t",
            header="\n".join("\t".join(h) for h in head),
            comments="#",
        )
        return "t.txt", index
    if writer == "csv":
        with open("t.csv", "w", newline="") as file:
            csv.writer(file, quoting=csv.QUOTE_NONNUMERIC).writerows(head + rows)
        return "t.csv", index
    book = openpyxl.Workbook()
    for row in head + rows:
        book.active.append(row)
    book.save("t.xlsx")
    return "t.xlsx", index


@settings(max_examples=400, report_multiple_bugs=False)
@given(
    st.sampled_from(list(READERS)),
    st.sampled_from(["pandas,", "pandas\t", "pandas ", "frame", "numpy", "csv", "openpyxl"]),
    st.sampled_from(["{} ({})", "{} [{}]", "{} in {}", "{} ({}) avg", "row", "none"]),
    st.tuples(*[st.booleans()] * 3),
    st.randoms(use_true_random=False),
)
def test_true_values_or_advice_that_gives_them(kind, writer, style, flags, random):
    (index, extra, clear), roles = flags, list(READERS[kind])
    if style == "row" and (writer.startswith(("pandas", "frame")) or kind == "taps"):
        style = "{} ({})"
    roles += [(None, ["temperature"], "temperature", "K", None, EXTRA)] * extra
    random.shuffle(roles)
    names = [random.choice(good) if clear else poor for _, good, poor, *_ in roles]
    units = [role[3] or "" for role in roles]
    if "{" in style:
        names = [style.format(name, unit) if unit else name for name, unit in zip(names, units)]
    source, shift = written(
        writer, names, [role[5] for role in roles], index, units * (style == "row")
    )
    advice = {role[0]: i + shift for i, role in enumerate(roles)} | {
        role[4]: role[3] for role in roles
    }
    arguments = {}
    for _ in range(8):
        try:
            result = getattr(io, f"read_{kind}")(source, **arguments)
            break
        except (ValueError, qif.QIFWarning) as error:
            name = re.findall(r"[Gg]ive (\w+)=", str(error))[-1]
            assert name not in arguments, error
            arguments[name] = advice[name]
    values_of, truth = TRUTH[kind]
    assert_allclose(values_of(result), truth, rtol=1e-12)
    assert not (clear and style != "none" and arguments)
    assert "from column" in result.source


def file(text, name="table.csv"):
    Path(name).write_bytes(text if isinstance(text, bytes) else text.encode())
    return name


@pytest.mark.parametrize(
    "names, alternating, row, expected",
    [
        ("Tau (s);;Signal ()", False, "1", [1, None, None, None]),
        ("Tau (s);;Signal ();;Signal ()", False, "1\t3", [1, 3, None, None]),
        ("Tau (s);;Signal ()", True, "1\t2", [1, None, 2, None]),
        ("Tau (s);;Signal ();;Signal ()", True, "1\t2\t3\t4", [1, 3, 2, 4]),
    ],
)
def test_todays_qudi(names, alternating, row, expected):
    head = f"# [General]\n# column_headers='{names}'\n"
    head += f"# alternating={alternating}\n# ---- END HEADER ----\n"
    times, *rest = io.read_trace(file(f"{head}1e-6\t{row}\n3e-6\t{row}\n"))
    assert_allclose(times, [1, 3])
    assert [None if each is None else each[0] for each in rest] == expected


def test_qcodes_and_labview():
    text = '# awg_tau\tapd\n# "Delay (ns)"\t"Counts"\n# 2\n20\t5\n40\t4\n'
    assert_allclose(io.read_trace(file(text), values="apd")[:2], [[0.02, 0.04], [5, 4]])
    graph = file(
        "Time (ns) - A,Level - A,Time (ns) - B,Level - B\n0,1,5,7\n50,0.9,55,6\n90,0.8,,\n"
    )
    assert_allclose(io.read_trace(graph, values="Level - B")[:2], [[0.005, 0.055], [7, 6]])
    with pytest.warns(qif.QIFWarning, match="2 curves"):
        assert io.read_trace(graph).values.tolist() == [1, 0.9, 0.8]


def test_angular_two_sided_and_decibel_spectra():
    unit = "(rad/us)^2/MHz"
    angular = io.read_spectrum(
        file(f"omega (rad/us),two-sided PSD ({unit})\n-2,1\n-1,2\n1,4\n2,3\n")
    )
    assert_allclose([angular.frequencies * 2 * np.pi, angular.values], [[1, 2], [6, 4]])
    assert "folded" in angular.source
    assert_allclose(
        io.read_spectrum(file(f"f (Hz),S [dB re 1 {unit}]\n1,-10\n2,20\n")).values, [0.1, 100]
    )


@pytest.mark.parametrize(
    "name", ["Level (dBm)", "gaindB", "mag_db_s21", "S21 Log Mag", "|H| [decibels]"]
)
def test_decibels_in_their_usual_spellings(name):
    assert_allclose(io.read_response(file(f"f (MHz),{name}\n1,-20\n2,20\n"))[1], [0.1, 10])


def test_touchstone_complex_columns_and_xarray():
    line = file(
        "! a line\n# MHz S DB R 50\n1 -30 0 -20 90 -40 0 -30 0\n2 -30 0 0 0 -40 0 -30 0\n", "a.s2p"
    )
    assert_allclose(io.read_response(line), [[1, 2], [0.1j, 1]], atol=1e-15)
    assert_allclose(io.read_response(line, gain="S12")[1], 0.01)
    assert_allclose(
        io.read_response(file("frequency_hz,imag,real\n1e6,-1,2\n2e6,0,3\n"))[1], [2 - 1j, 3]
    )
    data = xarray.DataArray([1j, 2], {"f": ("f", [1.0, 2], {"units": "GHz"})})
    assert_allclose(io.read_response(data), [[1000, 2000], [1j, 2]])
    series = pd.Series(VALUES, pd.Index(AXIS, name="tau (ns)"), name="PL")
    assert_allclose(io.read_trace(series)[:2], [AXIS / 1000, VALUES])


@pytest.mark.parametrize(
    "name, text",
    [
        ("a.coe", "; made by hand\nradix=10;\ncoefdata=\n-7,\n20,\n-7;\n"),
        ("a.coe", "Radix = 16;\nCoefficient_Width = 8;\nCoefData = f9, 14,\nf9;"),
        ("a.h", "/* 1, 2 */\nconst int BL = 3;\nconst float B[3] = {\n -7.0f, // 5\n 20, -7,\n};"),
        ("a.csv", ",h\n0,-7\n1,20\n2,-7\n"),
        ("a.csv", ",0\n0,-7\n1,20\n2,-7\n"),
    ],
)
def test_taps_in_other_formats(name, text):
    assert io.read_taps(file(text, name)).tolist() == [-7, 20, -7]


@pytest.mark.parametrize(
    "text, message",
    [
        ("0,1\n20.0,0.9\n40.0,0.8\n", "give header="),
        ("Time (ns) - Plot 0,Level\n20,1\n40,0.9\n", "contradicts"),
        ("t,signal,error (%)\n20,1,3\n40,0.9,3\n", "not in the unit"),
        ("t,y\n5,0.9,,oops\n6,0.8\n7,0.7\n", "line 2"),
        (b"\x89HDF\r\n\x1a\n" + bytes(200), "binary file .HDF5.*xarray"),
        (bytes(range(256)), "binary file"),
    ],
)
def test_refusals_name_the_cause(text, message):
    with pytest.raises(ValueError, match=message):
        io.read_trace(file(text), time_unit="us")


def test_an_unknown_stated_unit_is_not_overridden_in_silence():
    with pytest.warns(qif.QIFWarning, match="'ticks'"):
        io.read_trace(file("time (ticks),y\n5,1\n7,2\n"), time_unit="ns")


def test_workbooks_have_limits_and_need_their_extra(monkeypatch):
    with zipfile.ZipFile("bomb.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet1.xml", bytes(50_000_001))
    with pytest.raises(ValueError, match="unpacks to more than"):
        io.read_trace("bomb.xlsx")
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(ImportError, match=r"qutip-qif\[files\]"):
        io.read_trace("bomb.xlsx")


def test_commands_advise_their_flags_and_say_what_they_read(capsys):
    line = ["design", "--response", file("f (MHz),a,b\n1,-20,5\n2,0,6\n")]
    assert main([*line, "--gain-unit", "dB"]) == 0 and "--gain-column 1" in capsys.readouterr().err
    assert main([*line, "--gain-column", "a", "--gain-unit", "dB"]) == 0
    assert "gain from column 1 'a' (dB → ratio)" in capsys.readouterr().out


@pytest.mark.parametrize(
    "reader, text, message",
    [
        ("spectrum", "f (Hz),PSD (T^2/Hz) x 1e-18\n1,3\n2,3\n", "factor"),
        ("spectrum", "# one-sided or two-sided\nf (Hz),PSD (Hz^2/Hz)\n1,3\n2,3\n", "give sides="),
    ],
)
def test_what_only_looks_clear_is_refused(reader, text, message):
    with pytest.raises(ValueError, match=message):
        getattr(io, f"read_{reader}")(file(text))


@pytest.mark.parametrize(
    "text, gains",
    [
        ("f (MHz),S11 (dB),S11 phase (deg),S21 (dB)\n1,-3,10,-20\n2,-2,20,0\n", [0.1, 1]),
        ("Frequency (Hz),Centre (Hz),Amplitude (m)\n1,5,2\n2,5,3\n", [2, 3]),
        ("f (MHz),gain\n,dB\n1,20\n2,0\n", [10, 1]),
        ("f (MHz),IL (dB)\n1,20\n2,40\n", [0.1, 0.01]),
        ("f (MHz),Insertion loss (dB)\n1,-20\n2,-40\n", [0.1, 0.01]),
        ("BEGIN CH1\nFreq(Hz),S21(REAL),S21(IMAG)\n1,1,2\n2,3,4\nEND\n", [1 + 2j, 3 + 4j]),
    ],
)
def test_responses_as_analysers_write_them(text, gains):
    assert_allclose(io.read_response(file(text))[1], gains)


@pytest.mark.filterwarnings("ignore:.*the header does not state")
def test_no_row_or_column_is_lost():
    text = "Time\txy8\txy8_err\nns\tV\tV\n\tsample A\t\n10\t0.9\t0.1\n20\t0.5\t0.2\n"
    assert_allclose(io.read_trace(file(text))[:3], [[0.01, 0.02], [0.9, 0.5], [0.1, 0.2]])
    with pytest.warns(qif.QIFWarning, match="read as data"):
        assert io.read_trace(file("0,1\n0.5,0.8\n1.0,0.5\n"), time_unit="us").times[0] == 0
    rows = "".join(f"{f} .1 0 .9 0 .9 0 .1 0\n" for f in (3, 2, 1))
    with pytest.raises(ValueError, match="must rise"):
        io.read_response(file(f"# MHz S MA R 50\n{rows}", "a.s2p"))
    for missing in ("=A2*2", None):
        book = openpyxl.Workbook()
        for cell in ("h", 0.25, missing, 0.25):
            book.active.append([cell])
        book.save("taps.xlsx")
        with pytest.raises(ValueError, match="line 3"):
            io.read_taps("taps.xlsx")
    noise = file("f (Hz),L (dB)\n1,-80\n10,-90\n")
    assert io.read_spectrum(noise, psd_unit="dBc/Hz").values[0] == pytest.approx(7.9e-13, rel=0.01)


@pytest.mark.parametrize(
    "text, expected",
    [
        ("foo,bar\n1,0.9\n3,0.5\n", [0.9, None, None]),
        ("# free time signal one\n1 0.9 0.1\n4 0.5 0.2\n", [0.9, 0.1, None]),
        ("tau (us),mean,std,count\n1,0.9,0.1,5\n2,0.5,0.1,5\n", [0.9, 0.1, None]),
        ("t (us),X (V),Y (V)\n1,0.9,0.1\n2,0.5,0.2\n", [0.9, None, 0.1]),
        ("evolution (us),signal,integration time (s)\n1,0.9,3\n2,0.5,3\n", [0.9, None, None]),
    ],
)
@pytest.mark.filterwarnings("ignore:.*the header does not state")
def test_what_a_careful_person_can_read_is_read(text, expected):
    times, *rest = io.read_trace(file(text), time_unit="us")
    assert times[0] == 1
    assert [None if each is None else each[0] for each in rest[:3]] == expected


def _file(text):
    Path("table.csv").write_text(text, encoding="utf-8")
    return "table.csv"


def test_a_sentence_above_the_table_states_a_unit():
    gains = io.read_response(_file("# gain in dB\nf (MHz),gain\n1,20\n2,0\n"))[1]
    assert_allclose(gains, [10, 1])
    assert_allclose(
        io.read_trace(_file("# tau in ns\ntau,signal\n10,.9\n20,.7\n")).times, [0.01, 0.02]
    )
    assert_allclose(
        io.read_response(_file("f (MHz),I,Q\n1,.9,.1\n2,.7,.3\n"))[1], [0.9 + 0.1j, 0.7 + 0.3j]
    )


@pytest.mark.parametrize(
    "header",
    [
        "tau (us),signal,temperature (K),+/-",
        "tau (us),+/-,signal,field",
        "tau (us),signal,95% CI,field",
    ],
)
def test_what_is_not_the_signals_standard_error_is_left_out_aloud(header):
    with pytest.warns(qif.QIFWarning, match="not read"):
        trace = io.read_trace(_file(f"{header}\n1,0.9,0.3,0.5\n2,0.7,0.2,0.4\n4,0.4,0.35,0.5\n"))
    assert trace.errors is None and trace.alternate_values is None


def test_a_table_of_decays_names_the_settings_that_it_does_not_read():
    header = "protocol,duration (us),center (MHz),cutoff (MHz),phase (deg),z,error"
    with pytest.warns(qif.QIFWarning, match="not read.*phase"):
        io.read_decays(_file(f"{header}\nqif,4,1.5,0.25,90,0.9,0.01\n"))
    with pytest.raises(ValueError, match="named 'error'"):
        io.read_decays(
            _file("protocol,duration (us),pi_duration (ns),z,x,+/-\nhahn,8,32,.8,.1,.05\n")
        )


@pytest.mark.parametrize(
    "text, guess, times, values",
    [
        ("tau,total time,signal\n1,2,0.9\n2,4,0.8\n", "time=0", [1, 2], [0.9, 0.8]),
        ("0,20,0.9\n1,40,0.8\n2,60,0.7\n", "time=1, values=2", [20, 40, 60], [0.9, 0.8, 0.7]),
        ("1,0.9,0.88\n3,0.5,0.52\n", "time=0, values=1, errors=2", [1, 3], [0.9, 0.5]),
        ("t,a,b,c\n1,2,3,4\n2,3,4,5\n", "values=1", [1, 2], [2, 3]),
        ("t,P1,sigma_z\n1,0.9,0.7\n2,0.8,0.7\n", "errors=2", [1, 2], [0.9, 0.8]),
        ("foo,bar\n1,0.9\n3,0.5\n", "time=0", [1, 3], [0.9, 0.5]),
    ],
)
@pytest.mark.filterwarnings("ignore:.*not read")
def test_a_guess_is_read_and_names_the_arguments_that_settle_it(text, guess, times, values):
    with pytest.warns(qif.QIFWarning, match=f"Give {guess}, or"):
        guessed = io.read_trace(file(text), time_unit="us")
    arguments = {name: int(i) for name, i in re.findall(r"(\w+)=(\d)", guess)}
    settled = io.read_trace(file(text), time_unit="us", **arguments)
    for trace in guessed, settled:
        assert_allclose(trace[:2], [times, values])


@pytest.mark.parametrize(
    "top",
    [
        "Model,SCOPE\nHorizontal Units,us\nRecord Length,2\nVertical Units,V\n\nTIME,CH1",
        "Zeit (us),Signal",
        "t_us,N",
        "TAU (US),COUNTS",
        "DELAY IN US,SIGNAL",
    ],
)
def test_plain_words_need_no_argument(top):
    assert_allclose(io.read_trace(file(f"{top}\n2,7\n4,3\n"))[:2], [[2, 4], [7, 3]])


@pytest.mark.parametrize("unit", ["nT/sqrt(Hz)", "Hz^2/Hz", "dBc/Hz", "(rad/us)^2/MHz", "uT^2/kHz"])
@pytest.mark.parametrize("axis", ["MHz", "kHz", "GHz", "rad/s"])
def test_units_in_capitals_are_ordinary(axis, unit):
    text = f"frequency ({axis}),PSD ({unit})\n1,4\n2,3\n"
    assert io.read_spectrum(file(text.upper())) == io.read_spectrum(file(text))


@pytest.mark.parametrize(
    "names", ["z,error_mean,std", "z_mean,error,sigma_z", "z,error,std", "z_mean,error,scatter"]
)
@pytest.mark.filterwarnings("ignore:.*not read")
def test_a_roles_own_word_outweighs_its_synonyms(names):
    text = f"protocol,duration (us),pi_duration (ns),{names}\nhahn,4,32,0.9,0.01,0.3\n"
    assert_allclose(io.read_decays(file(text))[1:], [[0.9], [0.01]])


@pytest.mark.parametrize("form", ["({db:.14e}dB,{degrees:.14e}°)", "{real:.14e},{imag:.14e}"])
def test_ltspice(form):
    f = np.geomspace(1e4, 1e8, 5)
    gains = 1 / (1 + 1j * f / 3e6)
    parts = zip(20 * np.log10(abs(gains)), np.angle(gains, deg=True), gains.real, gains.imag)
    cells = [form.format(db=a, degrees=b, real=c, imag=d) for a, b, c, d in parts]
    text = "Freq.\tV(out)\r\n" + "".join(f"{a:.14e}\t{b}\r\n" for a, b in zip(f, cells))
    assert_allclose(io.read_response(file(text.encode("cp1252"))), [f / 1e6, gains])


def test_gnu_radio_and_a_first_tap_behind_a_word():
    text = "restype,fir\nfs,8000000.0\nntaps,3\ntaps,-0.1,0.5,-0.1\n"
    assert io.read_taps(file(text)).tolist() == [-0.1, 0.5, -0.1]
    with pytest.raises(ValueError, match="IIR"):
        io.read_taps(file("restype,iir\nb,1,2\na,1,0.5\n"))
    with pytest.warns(qif.QIFWarning, match="'the first is -125' is a title"):
        io.read_taps(file("the first is -125\n1300\n-125\n"))


@pytest.mark.parametrize(
    "signal, error, factor", [("V", "MV", 1e-3), ("MV", "UV", 1e-3), ("KCPS", "CPS", 1e-3)]
)
def test_errors_in_capitals_take_the_unit_of_their_signal(signal, error, factor):
    text = f"TIME (US),SIGNAL ({signal}),ERROR ({error})\n1,0.9,10\n2,0.8,10\n"
    assert_allclose(io.read_trace(file(text)).errors, 10 * factor)


def test_a_column_of_another_quantity_is_a_guess():
    with pytest.warns(qif.QIFWarning, match="errors=2"):
        io.read_trace(file("tau (us),signal,phase error (deg)\n1,0.9,3\n2,0.8,4\n"))
    with pytest.warns(qif.QIFWarning, match="gain=1"):
        io.read_response(file("f (Hz),group delay (ns)\n1,30\n2,20\n"))


def test_taps_follow_their_index():
    assert_allclose(io.read_taps(file("index,coefficient\n2,0.3\n1,0.2\n0,0.1\n")), [0.1, 0.2, 0.3])
    with pytest.warns(qif.QIFWarning, match="column=1"):
        assert_allclose(io.read_taps(file("0 -0.1\n1 0.3\n2 0.5\n")), [-0.1, 0.3, 0.5])


def test_an_ltspice_trace_is_chosen_by_its_own_name():
    text = "Freq.\tV(in)\tV(out)\n1e+3\t(0dB,0°)\t(-20dB,0°)\n2e+3\t(0dB,0°)\t(-40dB,0°)\n"
    assert_allclose(io.read_response(file(text), gain="V(out)")[1], [0.1, 0.01])


def table_with(header, *columns):
    with open("table.csv", "w", encoding="utf-8") as file:
        file.write("\n".join([header, *(",".join(map(str, row)) for row in zip(*columns))]))
    return "table.csv"


@pytest.mark.parametrize("extra", ["ref power (mW)", "R^2", "chi2", "timing error (ns)"])
def test_a_column_that_only_sounds_like_a_role_is_never_taken_in_silence(extra):
    path = table_with(f"tau (us),signal,{extra}", [0.5, 1, 2], [0.9, 0.7, 0.4], [7.3, 7.1, 7.6])
    with pytest.warns(qif.QIFWarning):
        assert qif.io.read_trace(path).values.tolist() == [0.9, 0.7, 0.4]


@pytest.mark.parametrize(
    "header, factor",
    [
        ("SIGNAL (KCOUNTS/S),ERROR (COUNTS/S)", 1e-3),
        ("signal (Volts),error (mV)", 1e-3),
        ("photon number,error", 1),
    ],
)
def test_errors_come_in_the_unit_of_their_signal(header, factor):
    trace = qif.io.read_trace(
        table_with(f"tau (us),{header}", [0.5, 1, 2], [93, 70, 41], [11, 9, 12])
    )
    assert trace.values[0] == 93 and trace.errors[0] == pytest.approx(11 * factor)


@pytest.mark.parametrize(
    "unit, value", [("MV/V", 500), ("PERCENT", 50), ("MW", 0.25), ("mW", 0.25)]
)
def test_a_gain_in_capitals_keeps_its_scale(unit, value):
    path = table_with(f"FREQ (MHZ),OUT ({unit})", [5, 7], [value, value / 2])
    assert qif.io.read_response(path)[1][0] == pytest.approx(0.5)


def test_a_logged_position_or_rate_is_no_reading():
    header = "protocol,duration (us),pi_duration (ns),z position (um),sigma_z,error rate,std"
    path = table_with(header, ["hahn"], [1], [0], [7.3], [0.9], [0.5], [0.01])
    with pytest.warns(qif.QIFWarning, match="not read"):
        _, z, errors = qif.io.read_decays(path)
    assert (z[0], errors[0]) == (0.9, 0.01)
