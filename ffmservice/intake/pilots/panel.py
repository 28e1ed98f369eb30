"""From where each pixel of each projection lay, to an ordered and coarsely binned sinogram."""

from dataclasses import dataclass, replace

import numpy as np

from ffmservice.core.arrays import Array, Vector3
from ffmservice.core.errors import InputError
from ffmservice.geometry.pilot import orbit_axis
from ffmservice.geometry.views import ScanGeometry

LEAST_VIEWS = 8
_BIN_MM = 4.0
"""At the isocentre."""
_MOST_VIEWS_PER_TURN = 120
_WIDEST_GAP_DEG = 50.0
_MOST_LEAN_DEG = 15.0
_MOST_WANDER = 0.25
"""Of the panel's size, how far it may move across the beam during the scan."""
_LEAST_HELIX_MM = 20.0


@dataclass(frozen=True, eq=False)
class Poses:
    """Each array is [views, 3], in patient coordinates, in the order of the files."""

    source_mm: Array
    first_pixel_mm: Array
    row_step_mm: Array
    column_step_mm: Array
    """From one stored row, or column, to the next."""
    source_axis_mm: float
    room: Array
    """[3, 3]: the room's X, Y and Z."""
    curved: bool = False
    """If so, the pixels are given where they would lie if the detector were unrolled."""
    couch_deg: Vector3 | None = None
    """The couch's pitch, roll and rotation, if they are stated. `room` is turned by them."""


class Panel:
    """Turns stored images so that rows rise with v and columns with u, and bins them."""

    def __init__(self, poses: Poses, shape: tuple[int, int]) -> None:
        steps, sizes = [poses.row_step_mm, poses.column_step_mm], list(shape)
        pitches = [float(np.linalg.norm(step, axis=1).mean()) for step in steps]
        lean = [step @ poses.room[1] / pitch for step, pitch in zip(steps, pitches, strict=True)]
        self._transposed = bool(np.abs(lean[1]).mean() > np.abs(lean[0]).mean())
        if self._transposed:
            steps, sizes, pitches = steps[::-1], sizes[::-1], pitches[::-1]
        v_axis, u_axis = (step / np.linalg.norm(step, axis=1, keepdims=True) for step in steps)
        rays = poses.first_pixel_mm - poses.source_mm
        v_sign = 1 if v_axis[0] @ poses.room[1] > 0 else -1
        u_sign = 1 if np.cross(v_sign * v_axis[0], u_axis[0]) @ rays[0] > 0 else -1
        self._signs = v_sign, u_sign
        v_axis, u_axis = v_sign * v_axis, u_sign * u_axis
        distances_mm = np.einsum("vx,vx->v", rays, np.cross(v_axis, u_axis))
        along = orbit_axis(np.cross(v_axis, u_axis), v_axis)
        _check_orbit(v_axis @ along, distances_mm, poses.source_axis_mm)
        self.couch_deg = poses.couch_deg

        bin_mm = _BIN_MM * distances_mm.mean() / poses.source_axis_mm
        origin_mm, edges_mm = poses.source_mm + rays, []
        self._factors, self._kept = [], []
        for axis, sign, size, pitch in zip(
            (v_axis, u_axis), self._signs, sizes, pitches, strict=True
        ):
            factor = int(np.clip(round(bin_mm / pitch), 1, max(1, size // 2)))
            skipped = size % factor // 2
            # Flex moves the panel from view to view; it stays in the origin.
            firsts_mm = np.einsum("vx,vx->v", rays, axis)
            _check_wander(firsts_mm + sign * (size - 1) * pitch / 2, size * pitch)
            first_mm = float(firsts_mm.mean())
            origin_mm = origin_mm - first_mm * axis
            low_mm = first_mm - (sign < 0) * (size - 1) * pitch + (skipped - 0.5) * pitch
            edges_mm.append(low_mm + factor * pitch * np.arange(size // factor + 1))
            self._factors.append(factor)
            self._kept.append(slice(skipped, skipped + size // factor * factor))
        if edges_mm[1][0] * edges_mm[1][-1] >= 0:
            raise _invalid(
                "the detector does not cover the central ray, but lies {:.0f} to {:.0f} mm from "
                "it".format(*edges_mm[1][[0, -1]])
            )
        across = poses.room[0] - poses.room[0] @ along * along
        to_source = np.cross(u_axis, v_axis)
        angle_rad = np.arctan2(to_source @ across, to_source @ np.cross(across, along))
        self.geometry = ScanGeometry(
            source_mm=poses.source_mm,
            origin_mm=origin_mm,
            u_axis=u_axis,
            v_axis=v_axis,
            u_edges_mm=edges_mm[1],
            v_edges_mm=edges_mm[0],
            angle_deg=np.degrees(np.unwrap(angle_rad)),
            source_axis_mm=poses.source_axis_mm,
            curved=poses.curved,
        )
        """In the order of the files."""

    @property
    def pixels_per_bin(self) -> int:
        return self._factors[0] * self._factors[1]

    def binned(self, image: Array) -> Array:
        """[rows, columns]: the mean over each bin of one stored image."""
        image = image.T if self._transposed else image
        image = image[:: self._signs[0], :: self._signs[1]][self._kept[0], self._kept[1]]
        rows, columns = self._factors
        sums = image.reshape(-1, rows, image.shape[1]).sum(axis=1, dtype=float)
        return np.asarray(sums.reshape(len(sums), -1, columns).mean(axis=2) / rows, np.float32)


class Thinning:
    """Puts the views in order along the orbit, and joins close neighbours."""

    def __init__(self, geometry: ScanGeometry) -> None:
        angles_deg = geometry.angle_deg
        levels_mm = geometry.source_mm @ orbit_axis(geometry.normal, geometry.v_axis)
        if np.ptp(levels_mm) > _LEAST_HELIX_MM:
            order = np.arange(len(angles_deg))
        else:  # start after the widest gap, which is where a short arc does
            wrapped = np.sort(angles_deg % 360)
            start = wrapped[np.diff(wrapped, prepend=wrapped[-1] - 360).argmax()]
            angles_deg = (angles_deg % 360 - start) % 360 + start
            order = np.argsort(angles_deg, kind="stable")
        angles_deg = angles_deg[order]
        _check_gaps(angles_deg)
        step_deg = np.ptp(angles_deg) / (len(order) - 1)
        together = max(1, int(360 / _MOST_VIEWS_PER_TURN / step_deg + 0.3))
        groups = np.cumsum(np.abs(np.diff(angles_deg, prepend=angles_deg[0]))) / step_deg + 0.5
        starts = np.flatnonzero(np.diff(groups // together, prepend=-1))
        self._order, self._starts = order, starts
        self._sizes = np.diff(starts, append=len(order))
        u_axis, v_axis = (self.mean(axis) for axis in (geometry.u_axis, geometry.v_axis))
        self.geometry = replace(
            geometry,
            source_mm=self.mean(geometry.source_mm),
            origin_mm=self.mean(geometry.origin_mm),
            u_axis=u_axis / np.linalg.norm(u_axis, axis=1, keepdims=True),
            v_axis=v_axis / np.linalg.norm(v_axis, axis=1, keepdims=True),
            angle_deg=np.add.reduceat(angles_deg, starts) / self._sizes,
        )

    def total(self, per_view: Array) -> Array:
        return np.add.reduceat(per_view[self._order], self._starts)

    def mean(self, per_view: Array) -> Array:
        return np.asarray((self.total(per_view).T / self._sizes).T, per_view.dtype)


def _check_orbit(upright: Array, distances_mm: Array, source_axis_mm: float) -> None:
    """`upright` is the cosine from the detector's columns to the rotation axis, in each view."""
    if len(upright) < LEAST_VIEWS:
        raise InputError(
            "TOO_FEW_VIEWS",
            f"The pilot has {len(upright)} projections, and a volume needs at least {LEAST_VIEWS}.",
        )
    lean_deg = np.degrees(np.arccos(np.clip(upright.min(), -1, 1)))
    if lean_deg > _MOST_LEAN_DEG + 1e-3:
        raise _invalid(
            f"the detector's columns lean {lean_deg:.1f}° from the rotation axis, and the limit "
            f"is {_MOST_LEAN_DEG:g}°"
        )
    if distances_mm.min() <= source_axis_mm / 2 or np.ptp(distances_mm) > 0.1 * distances_mm.mean():
        raise _invalid(
            f"the detector is {distances_mm.min():.0f} to {distances_mm.max():.0f} mm from the "
            f"source, and the axis {source_axis_mm:.0f} mm"
        )


def _check_wander(offsets_mm: Array, size_mm: float) -> None:
    """`offsets_mm` is where the panel's centre lies from the central ray, in each view."""
    if np.ptp(offsets_mm) > max(_MOST_WANDER * size_mm, _LEAST_HELIX_MM):
        raise InputError(
            "PILOT_GEOMETRY_INVALID",
            f"The pilot's detector moves between offsets of {offsets_mm.max():+.0f} and "
            f"{offsets_mm.min():+.0f} mm, and views with such different fields cannot be joined. "
            "Give a scan with one offset, or reconstruct this one and give the volume.",
        )


def _check_gaps(angles_deg: Array) -> None:
    gaps_deg, arc_deg = np.abs(np.diff(angles_deg)), np.ptp(angles_deg)
    if arc_deg < 90:
        raise InputError(
            "ARC_TOO_SHORT",
            f"The pilot's projections span {arc_deg:.1f}°, and need 180° plus the fan angle. "
            "If their angles are wrong, give --pilot-set angles_deg=FIRST,LAST for RT Images.",
        )
    if gaps_deg.max() > _WIDEST_GAP_DEG:
        raise InputError(
            "PROJECTIONS_MISSING",
            f"The pilot has no projection for {gaps_deg.max():.0f}° after "
            f"{angles_deg[gaps_deg.argmax()] % 360:.0f}°. Send them all.",
        )


def _invalid(fault: str) -> InputError:
    return InputError(
        "PILOT_GEOMETRY_INVALID", f"The pilot's geometry cannot be used: {fault}. Check its values."
    )
