"""Ordinary files are read rightly, and no column goes missing or to another channel."""

from pathlib import Path

import pytest
from numpy.testing import assert_allclose
from ordinary_files import case, outcome

import qutip_qif as qif
from qutip_qif import io


@pytest.mark.parametrize("first", range(0, 1200, 300))
def test_generated_files_are_read_rightly(first):
    outcomes = {seed: outcome(case(seed), ".") for seed in range(first, first + 300)}
    assert not {seed: each for seed, each in outcomes.items() if each[0] != "right"}


def file(text):
    Path("table.csv").write_text(text, "utf-8")
    return "table.csv"


@pytest.mark.filterwarnings("ignore:.*the header does not state")
def test_an_error_stays_with_its_channel():
    trace = io.read_trace(file("t (us),ch1,ch2,ch2_err\n1,0.9,0.2,0.01\n2,0.5,0.4,0.02\n"))
    assert trace.errors is None
    assert_allclose(trace.alternate_errors, [0.01, 0.02])


def test_a_column_that_is_left_out_is_named():
    with pytest.warns(qif.QIFWarning, match="not read.*'extra'"):
        io.read_trace(file("t (us),signal,extra,more\n1,0.9,3,5\n2,0.5,1,4\n3,0.4,2,7\n"))


def test_an_error_is_taken_to_the_unit_of_its_signal():
    trace = io.read_trace(file("t (us),signal_V,error (mV)\n1,0.9,3\n2,0.5,4\n"))
    assert_allclose(trace.errors, [0.003, 0.004])


def test_a_unit_after_a_slash_and_a_plus_minus_column():
    text = "protocol,duration/us,pulses,pi_duration/ns,z,+/-\ncpmg,4,8,32,0.9,0.01\n"
    protocols, z, errors = io.read_decays(file(text))
    assert protocols == [qif.cpmg(8, 4.0)] and z == 0.9 and errors == 0.01


@pytest.mark.filterwarnings("ignore:.*the header does not state")
def test_units_that_an_instrument_states_above_the_table():
    spectrum = io.read_spectrum(file("X Axis Units,kHz\nY Axis Units,(rad/us)^2/MHz\n10,4\n20,3\n"))
    assert_allclose([spectrum.frequencies, spectrum.values], [[0.01, 0.02], [4, 3]])


def test_taps_under_a_nameless_index_between_tabs():
    assert io.read_taps(file("\th\n0\t0.25\n1\t0.5\n2\t-0.25\n")).tolist() == [0.25, 0.5, -0.25]
