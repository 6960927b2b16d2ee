"""A limit named in a message is accepted when it is typed back in."""

import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

import qutip_qif as qif


def named(call, before):
    with pytest.raises(ValueError, match=before) as caught:
        call()
    return float(re.search(before + r"([\d.e+-]*\d)", str(caught.value))[1])


@given(st.integers(1, 30), st.floats(1, 9))
def test_longest_pulse_and_shortest_train(n, duration):
    def call():
        return qif.cpmg(n, duration, pi_duration=7)

    length = named(call, "at most ")
    assert length == pytest.approx(duration / (2 * n), rel=2e-5)
    assert qif.cpmg(n, duration, pi_duration=length).peak_rabi == pytest.approx(0.5 / length)
    longer = named(call, "use a duration of ")
    assert qif.cpmg(n, longer, pi_duration=7).duration == pytest.approx(14 * n, rel=2e-5)


@pytest.mark.parametrize("duration", [4.0, 6.0, 9.0])
def test_lowest_filter_of_a_bank(duration):
    low = named(lambda: qif.filter_bank(0.01, 1, duration), "duration = ")
    assert min(qif.filter_bank(low, 1, duration)) == pytest.approx(2 / duration, rel=0.01)


def test_least_rabi_frequency_of_a_comparison():
    assert named(lambda: qif.compare(1, 4, max_rabi=0.01), "at least ") == 0.25  # / duration


def test_longest_specification():
    def call(top, duration):
        return qif.from_specification([(1, 1.1)], [(2, top)], duration=duration)

    cycles = named(lambda: call(10, 1e6), "at most ") * 10
    for top in (3, 6, 7, 9):
        assert cycles * 0.999 < named(lambda top=top: call(top, 1e6), "at most ") * top <= cycles
