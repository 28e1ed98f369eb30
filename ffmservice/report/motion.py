"""What the device and the tube do over the scan."""

import numpy as np
from markupsafe import Markup

from ffmservice.core.arrays import Array
from ffmservice.report.beam import Slider
from ffmservice.report.charts import WIDTH, Panel, colour_bar, figure, legend
from ffmservice.report.markup import element, group
from ffmservice.report.scales import Scale, from_zero
from ffmservice.report.sinograms import over_angle
from ffmservice.report.subject import Subject

_LEFT = 96
_HEIGHT = 92
_GAP = 28
_MOST_CURVES = 3
_LONGEST_NAME = 13


def motion_figure(subject: Subject, slider: Slider) -> Markup:
    """A stack of panels over one axis, each with a line at the slider's angle."""
    program, angles = subject.plan.program, subject.angle_scale(10)
    frames_deg = subject.acquisition.angle_deg(np.arange(len(program.current_ma)))
    stops_deg = subject.geometry.angle_deg[slider.views]
    parts: list[Markup] = []
    top = 18.0

    def place(scale: Scale, height: float = _HEIGHT) -> Panel:
        return Panel(_LEFT, top, WIDTH - _LEFT - 16, height, angles, scale)

    def framed(panel: Panel, title: str, last: bool, *layers: Markup) -> Markup:
        places = slider.moving(
            f"M{at:.1f},{top:.1f}v{panel.height}" for at in panel.across(stops_deg)
        )
        marks = (element("path", d=places, kind=f"line {kind}") for kind in ("glow", "cursor"))
        return group(*layers, *marks, panel.axes(title, x=last))

    axes = program.device.axes
    if len(axes) > _MOST_CURVES:
        names = tuple((float(n), _short(axis.name)) for n, axis in enumerate(axes))
        panel = place(Scale(-0.5, len(axes) - 0.5, "", own_ticks=names), 150 + len(axes) // 2 % 80)
        low, high = min(axis.min_mm for axis in axes), max(axis.max_mm for axis in axes)
        positions = Scale(low, high, "Position of each control, over its whole range (mm)")
        image = panel.image(over_angle(program.controls_mm, positions), "cells")
        parts.append(framed(panel, f"The device’s {len(axes)} controls", False, image))
        parts.append(colour_bar(positions, panel.right - 300, panel.bottom + 10, 300))
        top = panel.bottom + _GAP + 32
    else:
        for axis, path_mm in zip(axes, program.controls_mm.T, strict=True):
            panel = place(Scale(axis.min_mm, axis.max_mm, "Position (mm)"))
            curve = panel.line(frames_deg, path_mm, "plan")
            parts.append(framed(panel, f"Control {axis.name}, over its whole range", False, curve))
            top = panel.bottom + _GAP

    charts = _tube_charts(subject)
    for index, (title, label, unit, curves) in enumerate(charts, 1):
        panel = place(from_zero(1.04 * max(each.max() for each in curves.values()), label, unit))
        lines = (panel.line(frames_deg, values, kind) for kind, values in curves.items())
        parts.append(framed(panel, title, index == len(charts), *lines))
        top = panel.bottom + _GAP
    keys = {"plan": "This plan", "conventional": "Conventional", "protocol": "Protocol"}
    parts.append(legend(_LEFT, top + 14, ((keys[kind], kind) for kind in reversed(curves))))
    return figure("The device's controls and the tube over the gantry's angle", top + 20, *parts)


def _tube_charts(subject: Subject) -> list[tuple[str, str, str, dict[str, Array]]]:
    """Below the tube's least current the pulse shortens, and then the current tells only half."""
    plan = subject.plan
    programs = {kind: plan.baselines[kind] for kind in ("protocol", "conventional")}
    if plan.program.device.deliverable:
        programs["plan"] = plan.program
    currents = {kind: each.current_ma for kind, each in programs.items()}
    charts = [("Tube current", "Current", "mA", currents)]
    if np.ptp(np.concatenate([each.pulse_ms for each in programs.values()])) > 1e-6:
        exposures = {kind: each.exposure_mas for kind, each in programs.items()}
        charts.append(("Current × pulse length, in each frame", "Exposure", "mAs", exposures))
    return charts


def _short(name: str) -> str:
    return name if len(name) <= _LONGEST_NAME else "…" + name[1 - _LONGEST_NAME :]
