"""The beam on the patient, at the angle that the slider picks."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from markupsafe import Markup

from ffmservice.core.arrays import Array
from ffmservice.planning.model.placement import cylinder_mm
from ffmservice.report.charts import Panel, colour_bar, figure, legend
from ffmservice.report.markup import Moving, Value, element, group, path_data, paths_data, png
from ffmservice.report.scales import Scale, from_zero
from ffmservice.report.sinograms import fluence_scale
from ffmservice.report.slices import Slice
from ffmservice.report.subject import Subject, row_ends
from ffmservice.report.wording import plain, significant

_MOST_STOPS = 180
_MOST_HELIX_STOPS = 480
_HELIX_SLICES = 16
_MOST_RAYS = 64
_SIZE = 340
_RIGHT_LEFT, _RIGHT_WIDTH = 450, 258
_PROFILE_SHARE = 0.26


@dataclass(frozen=True, eq=False)
class Slider:
    """The design views that the slider stops at."""

    views: Array
    first: int
    readings: list[str]

    def moving(self, values: Iterable[Value]) -> Moving:
        return Moving(list(values), self.first)

    @property
    def readout(self) -> Markup:
        return element("output", self.moving(self.readings), id="reading")


def slider_of(subject: Subject, still: bool = False) -> Slider:
    """It starts at the view that sends the most photons through the ROI, and if `still` stays."""
    count, program = subject.binning.shape[0], subject.plan.program
    most = _MOST_HELIX_STOPS if subject.is_helix else _MOST_STOPS
    views = np.linspace(0, count - 1, min(count, most)).round().astype(int)
    useful = subject.per_frame_and_mm2("fluence") * subject.plan.fields["roi_weight"]
    sent = useful[views, subject.row].sum(axis=1)
    if still:
        views, sent = views[[sent.argmax()]], sent[:1]
    frames = subject.binning.view_frames[views]
    edges = subject.binning.frame_edges
    currents_ma, pulses_ms = (
        subject.binning.view_means(each)[views] for each in (program.current_ma, program.pulse_ms)
    )
    readings = []
    for view, frame, current_ma, pulse_ms in zip(
        views, frames, currents_ma, pulses_ms, strict=True
    ):
        first, last = edges[view], edges[view + 1] - 1
        words = [
            f"{round(subject.geometry.angle_deg[view]) % 360}°",
            f"frames {first}–{last}" if last > first else f"frame {first}",
        ]
        if subject.is_helix:
            couch_mm = float(subject.acquisition.couch_offset_mm(frame))
            words.append(f"couch {plain(round(couch_mm))} mm")
        if program.device.deliverable:
            words.append(f"{significant(current_ma)} mA for {significant(pulse_ms)} ms")
        readings.append(" · ".join(words))
    return Slider(views, int(sent.argmax()), readings)


def beam_figure(subject: Subject, slider: Slider) -> Markup:
    ours, theirs = (
        subject.per_frame_and_mm2(name)[slider.views]
        for name in ("fluence", "conventional_fluence")
    )
    profiles = {"conventional": theirs[:, subject.row], "plan": ours[:, subject.row]}
    inside = subject.through_patient[slider.views]
    in_row = profiles["plan"][inside[:, subject.row]]
    top = max(in_row.max(initial=0), profiles["conventional"].max())
    scale = from_zero(top, "Fluence", "photons/mm²")
    has_rows = ours.shape[1] > 1
    height = 150 if has_rows else _SIZE
    chart = Panel(_RIGHT_LEFT, 18, _RIGHT_WIDTH, height, subject.detector_scale, scale)
    keys = ("This plan", "plan"), ("Conventional", "conventional"), ("ROI’s shadow", "shadow")
    return figure(
        "The beam's profile on the patient, at the slider's angle",
        _SIZE + 72,
        _room(subject, slider, {kind: scale.share(each) for kind, each in profiles.items()}),
        _profile_chart(subject, slider, chart, profiles),
        _detector_view(subject, slider, ours, inside) if has_rows else "",
        legend(46, _SIZE + 64, keys),
    )


def _room(subject: Subject, slider: Slider, shares: dict[str, Array]) -> Markup:
    """The patient stands still, and the fan, drawn once from above, turns about the isocentre."""
    acquisition = subject.acquisition
    body_mm = float(cylinder_mm(acquisition, subject.body_points_mm)[1].max())
    rim_mm = body_mm + 8
    half_mm = rim_mm / (1 - _PROFILE_SHARE) * 1.12
    across, along, up = acquisition.gantry_axes
    x, y = Scale(-half_mm, half_mm, "Room X (mm)"), Scale(-half_mm, half_mm, "Room Z (mm)")
    panel = Panel(46, 18, _SIZE, _SIZE, x, y)

    geometry = subject.geometry.of_views(slider.views)
    centers_mm = geometry.source_mm + geometry.source_axis_mm * geometry.normal
    if subject.is_helix:
        nearest = np.linspace(0, _HELIX_SLICES - 1, len(centers_mm)).round().astype(int)
    else:
        centers_mm += (subject.focus_mm - centers_mm[0]) @ along * along
        nearest = np.zeros(len(centers_mm), int)
    layers = []
    for index in np.unique(nearest):
        cut = Slice("", centers_mm[nearest == index].mean(axis=0), across, up, x, y)
        shown = slider.moving(np.where(nearest == index, "inline", "none").tolist())
        image, roi = cut.ct_image(panel, subject.ct), cut.region(panel, subject.roi)
        layers.append(group(image, roi, display=shown))

    middle = f"{panel.across(0):.1f} {panel.down(0):.1f}"
    turns = slider.moving(f"rotate({angle % 360:.1f} {middle})" for angle in geometry.angle_deg)
    fan = group(*_fan(subject, slider, panel, shares, rim_mm), transform=turns, id="fan")
    title = "Seen from the foot of the couch"
    return group(panel.clipped(*layers, fan, cut.compass(panel)), panel.axes(title))


def _fan(
    subject: Subject, slider: Slider, panel: Panel, shares: dict[str, Array], rim_mm: float
) -> list[Markup]:
    """Rays as bright as their fluence, and the profile as a curve on the side of the source."""
    geometry = subject.geometry
    slopes = np.tan(geometry.fan_angle_rad(geometry.u_edges_mm))
    far_mm = min(1.5 * panel.y.end, geometry.source_axis_mm)

    def on_rays(slope: Array, height_mm: Array) -> str:
        across_mm = slope * (geometry.source_axis_mm - height_mm)
        return path_data(panel.across(across_mm), panel.down(height_mm))

    columns, parts = len(slopes) - 1, []
    edges = np.unique(np.arange(_MOST_RAYS + 1) * columns // _MOST_RAYS)
    rays = np.add.reduceat(shares["plan"], edges[:-1], axis=1) / np.diff(edges)
    for first, last, share in zip(edges[:-1], edges[1:], rays.T, strict=True):
        outline = on_rays(slopes[[first, last, last, first]], np.repeat([rim_mm, -far_mm], 2))
        brightness = slider.moving(0.6 * np.minimum(share, 1))
        parts.append(element("path", d=outline, fill_opacity=brightness, kind="ray"))
    for slope in slopes[[0, -1]]:
        side = on_rays(np.array(slope), np.array([far_mm, -far_mm]))
        parts.append(element("path", d=side, kind="line edge"))
    tip_mm = rim_mm + _PROFILE_SHARE * panel.y.end
    arrow = f"M{panel.across(0):.1f},{panel.down(tip_mm):.1f}m-4,-6l4,6l4,-6m-4,6v-40"
    parts.append(element("path", d=arrow, kind="line arrow"))
    middles = np.tan(geometry.fan_angle_rad())
    closed = np.r_[slopes[0], middles, slopes[-1]]
    for kind, share in reversed(shares.items()):
        heights_mm = rim_mm + _PROFILE_SHARE * panel.y.end * np.pad(share, ((0, 0), (1, 1))).clip(
            0, 1
        )
        across_mm = closed * (geometry.source_axis_mm - heights_mm)
        curves = slider.moving(paths_data(panel.across(across_mm), panel.down(heights_mm)))
        parts.append(element("path", d=curves, kind=f"line {kind} on-dark"))
    return parts


def _profile_chart(
    subject: Subject, slider: Slider, panel: Panel, profiles: dict[str, Array]
) -> Markup:
    roi = subject.roi
    inside = row_ends(roi.values >= roi.values.max() / 2)
    points_mm = roi.grid.to_patient(inside[:: 1 + len(inside) // 3000])
    geometry = subject.geometry.of_views(slider.views)
    u_mm, v_mm = geometry.shadows_mm(points_mm)
    lit = np.abs(v_mm - geometry.v_edges_mm.mean()) <= np.ptp(geometry.v_edges_mm) / 2 + 5
    places = np.clip(panel.across(u_mm), panel.left, panel.right)
    left = np.where(lit, places, panel.right).min(axis=1)
    widths = np.maximum(np.where(lit, places, panel.left).max(axis=1) - left, 0)
    band = {"x": slider.moving(left), "width": slider.moving(widths)}
    parts = [element("rect", y=panel.top, height=panel.height, kind="shadow", **band)]
    for kind, values in profiles.items():
        curves = slider.moving(panel.traces(geometry.u_mm, values))
        parts.append(element("path", d=curves, kind=f"line {kind}"))
    return group(*parts, panel.axes("Profile in one frame"))


def _detector_view(subject: Subject, slider: Slider, fluence: Array, inside: Array) -> Markup:
    """Every stop's image is in one strip, and the slider picks its part."""
    _, rows, columns = fluence.shape
    edges = subject.geometry.v_edges_mm
    along = Scale(edges[0], edges[-1], "v (mm)")
    panel = Panel(_RIGHT_LEFT, 226, _RIGHT_WIDTH, 100, subject.detector_scale, along)
    scale = replace(fluence_scale(fluence[inside]), label="Fluence (photons/mm², log)")
    pixels = scale.colours(fluence[:, ::-1].reshape(-1, columns))
    strip = element("image", href=png(pixels), width=columns, height=len(pixels), kind="cells")
    windows = slider.moving(f"0 {rows * stop} {columns} {rows}" for stop in range(len(fluence)))
    return group(
        panel.box("svg", strip, viewBox=windows, preserveAspectRatio="none"),
        panel.axes("The whole field of this plan"),
        colour_bar(scale, panel.left, panel.bottom + 38, panel.width),
    )
