"""A scanner placed around a patient: the orbit that its frames follow."""

from dataclasses import dataclass

import numpy as np

from ffmservice.core.arrays import Array, Vector3
from ffmservice.geometry.position import room_axes
from ffmservice.geometry.scanner import Scanner
from ffmservice.geometry.views import ScanGeometry


@dataclass(frozen=True)
class Acquisition:
    """One scan of one patient."""

    scanner: Scanner
    isocenter_mm: Vector3
    """The point of the patient that is at the isocentre when the couch offset is zero."""
    patient_position: str
    field_mm: tuple[float, float]
    """The collimator's two edges along the rotation axis, at the isocentre."""
    travel_mm: tuple[float, float] = (0.0, 0.0)
    """A helix's couch offset along IEC Y, at its start and at its end."""
    rotation_deg: Vector3 = (0.0, 0.0, 0.0)
    """How far the couch has turned the patient since the pilot: pitch, roll and rotation."""

    @property
    def frame_count(self) -> int:
        protocol = self.scanner.protocol
        if protocol.pitch == 0:
            return protocol.frames
        feed_mm = protocol.pitch * (self.field_mm[1] - self.field_mm[0])
        turns = abs(self.travel_mm[1] - self.travel_mm[0]) / feed_mm
        return max(protocol.frames, round(turns * protocol.frames))

    @property
    def frame_interval_s(self) -> float:
        return 1 / self.scanner.protocol.frame_rate_hz

    @property
    def gantry_axes(self) -> Array:
        """[3, 3]: the room's X, Y and Z after the gantry's tilt about X. Y is the rotation axis."""
        pitch, roll, rotation = (_turn(axis, deg) for axis, deg in enumerate(self.rotation_deg))
        tilt = _turn(0, -self.scanner.protocol.tilt_deg)
        return np.asarray(tilt @ rotation @ pitch @ roll @ room_axes(self.patient_position))

    @property
    def grid_axes(self) -> Array:
        """Axes for a grid whose slices are parallel to the orbit, with its rows running down."""
        across, along, up = self.gantry_axes
        return np.array([along, -up, across])

    def machine_faults(self) -> list[str]:
        """One sentence for each way in which the machine cannot run this orbit or field."""
        protocol, machine, faults = self.scanner.protocol, self.scanner.machine, []
        if not machine:
            return []
        start_deg, arc_deg = protocol.start_angle_deg, protocol.arc_deg
        if machine.reachable_start_deg(start_deg, arc_deg) != start_deg:
            faults.append(f"The arc from {start_deg:g}° runs the gantry through its stop.")
        if not protocol.pitch and not np.allclose(
            self.field_mm, self.scanner.collimated_mm(*self.field_mm), atol=0.01
        ):
            faults.append(
                "The collimator cannot give the field {:g} to {:g} mm.".format(*self.field_mm)
            )
        return faults

    def angle_deg(self, frames: Array) -> Array:
        """The source's angle at mid-pulse, not wrapped. Frame numbers may be fractional."""
        protocol = self.scanner.protocol
        return protocol.start_angle_deg + (frames + 0.5) * protocol.arc_deg / protocol.frames

    def couch_offset_mm(self, frames: Array) -> Array:
        start, end = self.travel_mm
        return start + (frames + 0.5) * (end - start) / self.frame_count

    def geometry(self, frames: Array | None = None) -> ScanGeometry:
        """The collimated field in the detector's own pixels, at every frame or at `frames`."""
        scanner, detector = self.scanner, self.scanner.detector
        frames = np.arange(self.frame_count) if frames is None else frames
        angle_deg = self.angle_deg(frames)
        cos, sin = np.cos(np.radians(angle_deg))[:, None], np.sin(np.radians(angle_deg))[:, None]
        across, along, up = self.gantry_axes
        towards_source = sin * across + cos * up
        # As the couch moves in, the isocentre moves the other way through the patient.
        couch_axis = room_axes(self.patient_position)[1]
        center = np.array(self.isocenter_mm) - self.couch_offset_mm(frames)[:, None] * couch_axis
        source = center + scanner.source_axis_mm * towards_source
        v_low, v_high = np.array(self.field_mm) * scanner.magnification
        rows = max(1, round((v_high - v_low) / detector.row_pitch_mm))
        return ScanGeometry(
            source_mm=source,
            origin_mm=source - scanner.source_detector_mm * towards_source,
            u_axis=cos * across - sin * up,
            v_axis=np.tile(along, (len(frames), 1)),
            u_edges_mm=np.linspace(*detector.u_range_mm, detector.columns + 1),
            v_edges_mm=np.linspace(v_low, v_high, rows + 1),
            angle_deg=angle_deg,
            source_axis_mm=scanner.source_axis_mm,
            curved=detector.curved,
        )


@dataclass(frozen=True)
class Binning:
    """An acquisition's frames and pixels, gathered into the bins of a design sinogram."""

    acquisition: Acquisition
    shape: tuple[int, int, int]
    """Views, rows and columns."""

    @property
    def frame_edges(self) -> Array:
        """[views + 1]: view k holds the frames from edge k up to edge k + 1."""
        views = self.shape[0]
        return np.arange(views + 1) * self.acquisition.frame_count // views

    @property
    def frames_per_view(self) -> Array:
        return np.diff(self.frame_edges)

    @property
    def view_frames(self) -> Array:
        """[views]: the fractional frame at the middle of each view."""
        edges = self.frame_edges
        return np.asarray((edges[:-1] + edges[1:] - 1) / 2)

    def view_means(self, per_frame: Array) -> Array:
        """[frames, ...] to [views, ...]."""
        return (np.add.reduceat(per_frame, self.frame_edges[:-1]).T / self.frames_per_view).T

    def geometry(self) -> ScanGeometry:
        return self.acquisition.geometry(self.view_frames).rebinned(*self.shape[1:])


def _turn(axis: int, angle_deg: float) -> Array:
    """The right-handed rotation about X, Y or Z."""
    cos, sin = np.cos(np.radians(angle_deg)), np.sin(np.radians(angle_deg))
    about_x = np.array([[1, 0, 0], [0, cos, -sin], [0, sin, cos]])
    return np.roll(about_x, (axis, axis), (0, 1))
