import numba
import pytest

from ffmservice.core.compiling import COMPILING, showing_compilation
from ffmservice.core.errors import CancelledError


def test_the_stage_tells_of_compiling_while_it_lasts():
    twice, seen = numba.njit(lambda value: 2 * value), []
    with showing_compilation(lambda *report: seen.append(report)) as progress:
        progress("Tracing", 0.5)
        assert (twice(1), twice(2)) == (2, 4)
    assert seen == [("Tracing", 0.5), (COMPILING, 0.5), ("Tracing", 0.5)]


def test_a_cancel_during_compiling_takes_effect_at_the_next_report():
    def cancel(stage, done):
        if stage == COMPILING:
            raise CancelledError("CANCELLED", "Stopped.")

    with showing_compilation(cancel) as progress:
        assert numba.njit(lambda value: value + 1)(1) == 2
        with pytest.raises(CancelledError):
            progress("Tracing", 0.5)
