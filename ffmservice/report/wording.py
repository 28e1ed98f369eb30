"""Numbers and names as the page writes them."""

import math

_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def significant(value: float) -> str:
    """Three significant digits, with a power of ten only for the very large and the very small."""
    value = float(f"{value:.3g}")
    if value == 0:
        return "0"
    exponent = math.floor(math.log10(abs(value)))
    if -5 < exponent < 5:
        return _with_minus(f"{value:.{max(0, 2 - exponent)}f}")
    return f"{value / 10.0**exponent:.2f} × {power_of_ten(exponent)}"


def rough(value: float) -> str:
    """Two significant digits."""
    return plain(float(f"{value:.2g}"))


def plain(value: float) -> str:
    """A setting or a tick, without trailing zeros."""
    return _with_minus(f"{round(value, 9) + 0.0:g}")


def power_of_ten(exponent: int) -> str:
    return "10" + str(exponent).translate(_RAISED)


def change(ratio: float) -> str:
    """1.2 is +20%."""
    percent = round(100 * (ratio - 1))
    return _with_minus(f"{percent:+d}%") if percent else "0%"


def less_or_more(ratio: float) -> str:
    """0.8 is "20% less"."""
    share = abs(ratio - 1)
    return f"{share:.{1 if share < 0.02 else 0}%} {'less' if ratio < 1 else 'more'}"


def organ_name(name: str) -> str:
    """A tissue's key as words. A structure's name stays as its author wrote it."""
    from ffmservice.dose.organs.tissues import TISSUES  # a client that only prints needs none

    return name.replace("_", " ") if name in TISSUES else name


def person(name: str) -> str:
    """DICOM's Family^Given, in each of the scripts that it is written in."""
    groups = (", ".join(filter(None, group.split("^"))) for group in name.split("="))
    return " · ".join(filter(None, groups))


def _with_minus(digits: str) -> str:
    return digits.replace("-", "−")
