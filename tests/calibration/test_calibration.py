"""A slice of the problems that calibrate.py runs in full."""

import numpy as np
import pytest
from calibrate import score
from problems import EDGES, EMPTY, PROBLEMS


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize(
    "seeds", [range(2), pytest.param(range(2, 14), marks=pytest.mark.study)], ids=len
)
def test_results_are_within_their_errors_and_seldom_warn(name, seeds):
    found = score(name, seeds)
    assert not found.missed
    assert len(found.warned) <= 1 + found.count // 5
    if (size := len(found.pulls)) >= 10:
        assert found.within(1) > 0.683 - 3 * np.sqrt(0.683 * 0.317 / size)
        assert np.std(found.pulls) > 0.3  # nor are the error bars far too large


@pytest.mark.study
@pytest.mark.parametrize("name", EDGES)
def test_at_the_edges_a_fit_warns_or_is_right(name):
    found = score(name, range(8 if "spectrum" in name else 24))
    assert not found.missed
    if size := len(found.pulls):
        assert found.within(1) > 0.683 - 3 * np.sqrt(0.683 * 0.317 / size)


@pytest.mark.parametrize("name", EMPTY)
def test_data_without_a_signal_warn(name):
    assert len(score(name, range(3)).warned) == 3
