"""Ticks say what they mark, whatever the size of the numbers."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ffmservice.report.scales import from_zero, logarithmic, ratio_scale
from ffmservice.report.wording import significant

SIZES = st.floats(-15, 12).map(lambda exponent: 10.0**exponent)
LOWERED = str.maketrans("⁻⁰¹²³⁴⁵⁶⁷⁸⁹", "-0123456789")


def value_of(words):
    value = 1.0
    for factor in words.replace("−", "-").split("×"):
        lowered = factor.strip().translate(LOWERED)
        value *= float(lowered) if lowered == factor.strip() else 10.0 ** int(lowered[2:])
    return value


@given(SIZES, st.sampled_from([1, -1]))
def test_numbers_keep_three_digits(size, sign):
    assert value_of(significant(sign * size)) == pytest.approx(sign * size, rel=5.1e-3, abs=0)


@given(SIZES)
def test_a_linear_tick_times_its_unit_is_its_value(top):
    scale = from_zero(top, "Dose", "mGy")
    unit = value_of(scale.label.removeprefix("Dose (").removesuffix("mGy)") or "1")
    values, words = zip(*scale.ticks(5), strict=True)
    assert top * (1 - 1e-6) <= scale.end < 1.5 * top
    assert len(values) >= 2
    assert [unit * value_of(each) for each in words] == pytest.approx(values, rel=1e-6, abs=0)


@given(SIZES, st.floats(1, 1e6))
def test_a_logarithmic_tick_is_its_value(low, span):
    scale = logarithmic(np.array([0, low, low * span]), 3, "")
    values, words = zip(*scale.ticks(4), strict=True)
    assert [value_of(each) for each in words] == pytest.approx(values, rel=1e-6, abs=0)


@pytest.mark.parametrize(("ratios", "end"), [([], 1.5), ([1.1, 0.55, np.nan], 2), ([0, 90], 4)])
def test_a_ratio_of_one_is_always_in_the_middle(ratios, end):
    scale = ratio_scale(np.array(ratios))
    assert (scale.end, scale.share(1.0)) == (end, pytest.approx(0.5))
