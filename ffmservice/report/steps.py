"""The chart of the dose at equal noise, from the shipped protocol down to the plan."""

from markupsafe import Markup

from ffmservice.report.charts import WIDTH, figure
from ffmservice.report.lead import Summary
from ffmservice.report.markup import element, group, text

_ROW = 19
_BAR = 13
_LEFT = 112
_NEEDS_LEFT = WIDTH - 150
_LONGEST_BAR = _NEEDS_LEFT - _LEFT - 104
_NEEDS = {
    "shipped": ("", "shipped"),
    "fitted length": ("Console settings only", "free"),
    "chosen protocol": ("Console settings only", "free"),
    "modulated current": ("A tube that modulates", "built"),
    "still filter": ("A filter for this patient", "built"),
    "moving device": ("A modulator that moves", "built"),
}


def steps_figure(summary: Summary) -> Markup:
    """One bar for each step, with a pale end for what it saves on the step before."""
    steps = summary["steps"]
    per_ratio = _LONGEST_BAR / max(step["dose_ratio"] for step in steps)
    parts = [
        text(0, 10, "Dose at equal noise in the ROI, step by step", "title"),
        text(_NEEDS_LEFT, 10, "What the step needs", "title"),
    ]
    before = 1.0
    for index, step in enumerate(steps):
        name, ratio, top = step["name"], step["dose_ratio"], 18 + index * _ROW
        needs, kind = _NEEDS.get(name, ("", "built"))
        line, last = top + _BAR - 3, index == len(steps) - 1
        if kind == "free" and abs(ratio - before) < 1e-6:
            searched = summary["search"] or name != "chosen protocol"
            needs = "Unchanged" if searched else "Not searched"
        place = {"x": _LEFT, "y": top, "height": _BAR}
        end = _LEFT + per_ratio * ratio + 5
        parts.append(
            group(
                text(0, line, name.capitalize(), "title" * last),
                element("rect", width=per_ratio * before, kind="saved", **place),
                element("rect", width=per_ratio * ratio, kind=kind, **place),
                text(end, line, f"{ratio:.0%}" + ", this plan" * last, "title" * last),
                text(_NEEDS_LEFT, line, needs, "faint"),
                kind="step",
            )
        )
        before = ratio
    return figure(
        "The dose at equal noise, from the shipped protocol to the plan", top + _ROW, *parts
    )
