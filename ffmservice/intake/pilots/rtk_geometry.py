"""The geometry file of the Reconstruction Toolkit."""

import tempfile
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from ffmservice.core.arrays import Array, Vector3
from ffmservice.core.errors import InputError
from ffmservice.core.text import MAX_TEXT_BYTES, read_text
from ffmservice.geometry.grid import Grid
from ffmservice.intake.pilots.panel import Poses
from ffmservice.intake.sources import Source

_ROOT = "RTKThreeDCircularGeometry"
_REQUIRED = ("GantryAngle", "SourceToIsocenterDistance", "SourceToDetectorDistance")
_OPTIONAL = (
    *("OutOfPlaneAngle", "InPlaneAngle", "SourceOffsetX", "SourceOffsetY"),
    *("ProjectionOffsetX", "ProjectionOffsetY", "RadiusCylindricalDetector"),
)
_JAWS = ("CollimationUInf", "CollimationVInf", "CollimationUSup", "CollimationVSup")
_LARGEST = 1e5
_MATRIX_TOLERANCE = 1e-4


@dataclass(frozen=True, eq=False)
class RtkGeometry:
    """In RTK's fixed frame, which is the room's. `turns` takes that to each view's own."""

    turns: Array
    source_mm: Array
    detector_mm: Array
    curved: bool
    jaws_mm: Array
    """[views, 2, 2]: the lower and upper edge of the open field, as x and y at the isocentre."""

    def open_mm(self) -> Array:
        """[views, 2, 2]: `jaws_mm` in the stack's own coordinates."""
        source_mm, detector_mm = self.source_mm[:, None], self.detector_mm[:, None]
        distance_mm = source_mm[..., 2:] - detector_mm[..., 2:]
        slopes = (self.jaws_mm - source_mm[..., :2]) / source_mm[..., 2:]
        if self.curved:
            slopes[..., 0] = np.arctan(slopes[..., 0])
        return np.asarray((source_mm - detector_mm)[..., :2] + slopes * distance_mm)

    def poses(self, stack: Grid, isocenter_mm: Vector3, room: Array) -> Poses:
        """`stack` gives the pixels' places on the detector."""
        to_patient = np.einsum("vab,bx->vax", self.turns, room)

        def placed(vectors: Array) -> Array:
            own = np.broadcast_to(vectors, self.source_mm.shape)
            return np.asarray(np.einsum("va,vax->vx", own, to_patient))

        _, row_step, column_step, first = stack.affine[:3].T * (1, 1, 0)
        return Poses(
            source_mm=isocenter_mm + placed(self.source_mm),
            first_pixel_mm=isocenter_mm + placed(self.detector_mm + first),
            row_step_mm=placed(row_step),
            column_step_mm=placed(column_step),
            source_axis_mm=float(np.abs(self.source_mm[:, 2]).mean()),
            room=room,
            curved=self.curved,
        )


def is_rtk_geometry(source: Source) -> bool:
    return f"<{_ROOT}".encode() in source.read(4096).replace(b"\0", b"")


def read_rtk_geometry(source: Source, angle_offset_deg: float = 0.0) -> RtkGeometry:
    """The geometry, with `angle_offset_deg` added to its gantry angles. Raises `InputError`."""
    from scipy.spatial.transform import Rotation

    views, matrices = _parse(source)
    at = {name: np.array([view[name] for view in views]) for name in views[0]}
    axis_mm, distance_mm = at["SourceToIsocenterDistance"], at["SourceToDetectorDistance"]
    # RTK makes both negative for a detector whose row × column points away from the source.
    if (axis_mm * distance_mm).min() <= 0:
        raise _invalid(source, "its rays are parallel, or only one of its distances is negative")
    angles_deg = np.c_[at["InPlaneAngle"], at["OutOfPlaneAngle"], at["GantryAngle"]]
    turns = Rotation.from_euler("ZXY", -angles_deg, degrees=True).as_matrix()
    source_mm = np.c_[at["SourceOffsetX"], at["SourceOffsetY"], axis_mm]
    detector_mm = np.c_[at["ProjectionOffsetX"], at["ProjectionOffsetY"], axis_mm - distance_mm]
    aside_mm, radius_mm = detector_mm - source_mm, at["RadiusCylindricalDetector"]
    if radius_mm.any() and np.abs([abs(radius_mm) - abs(distance_mm), aside_mm[:, 0]]).max() > 1:
        raise _invalid(source, "its cylindrical detector is not centred on the source")
    for view, matrix in matrices.items():
        x, y, depth = np.c_[turns[view], -source_mm[view]]
        rows = -distance_mm[view] * np.array([x, y]) - aside_mm[view, :2, None] * depth
        if not np.allclose(matrix, np.r_[rows.ravel(), depth], _MATRIX_TOLERANCE, 0.1):
            raise _invalid(source, f"the Matrix of projection {view + 1} contradicts its values")
    turns = turns @ Rotation.from_euler("y", -angle_offset_deg, degrees=True).as_matrix()
    jaws_mm = np.stack([at[name] for name in _JAWS], axis=1).reshape(-1, 2, 2) * [[-1], [1]]
    # RTK takes the jaws' u axis from where the source is, so it turns over with the distances.
    behind = axis_mm < 0
    jaws_mm[behind, :, 0] = -jaws_mm[behind, ::-1, 0]
    return RtkGeometry(turns, source_mm, detector_mm, bool(radius_mm.any()), jaws_mm)


def _parse(source: Source) -> tuple[list[dict[str, float]], dict[int, Array]]:
    """As in RTK, a value holds until it is stated again."""
    with tempfile.TemporaryDirectory(prefix="ffmservice-") as folder:
        path = Path(folder, "geometry.xml")
        path.write_bytes(source.read(MAX_TEXT_BYTES + 1))
        content = read_text(path).strip()
    if "<!ENTITY" in content:
        raise _invalid(source, "it declares entities")
    try:
        root = ElementTree.fromstring(content)
    except ElementTree.ParseError as error:
        raise _invalid(source, f"it is not well-formed XML ({error})") from error
    if root.get("version") not in ("2", "3"):
        raise _invalid(source, f"it has version {root.get('version')}, and 2 or 3 is read")
    views: list[dict[str, float]] = []
    values, matrices = dict.fromkeys(_OPTIONAL, 0.0) | dict.fromkeys(_JAWS, _LARGEST), {}
    for child in root:
        for element in child if child.tag == "Projection" else [child]:
            name = "GantryAngle" if element.tag == "Angle" else element.tag
            if name == "Matrix":
                matrices[len(views)] = _numbers(source, element, 12)
            elif name in _JAWS:  # an open jaw is at the largest double, or rounded up past it
                values[name] = float(_numbers(source, element, 1, _LARGEST)[0])
            elif name in (*_REQUIRED, *_OPTIONAL):
                values[name] = float(_numbers(source, element, 1)[0])
        if child.tag == "Projection":
            views.append(dict(values))
    if not views:
        raise _invalid(source, "it has no Projection")
    if lacking := [name for name in _REQUIRED if name not in views[0]]:
        raise InputError(
            "PILOT_GEOMETRY_MISSING",
            f"{source.name} does not state {' or '.join(lacking)}. Add that to the file.",
        )
    return views, {view: matrix for view, matrix in matrices.items() if view < len(views)}


def _numbers(
    source: Source, element: ElementTree.Element, count: int, ceiling: float = np.inf
) -> Array:
    try:
        found = np.array((element.text or "").replace(",", ".").split(), float)
        found = np.minimum(found, ceiling)
    except ValueError:
        found = np.zeros(0)
    if len(found) != count or not np.abs(found).max() <= _LARGEST ** (1 + (count > 1)):
        raise _invalid(source, f"{element.tag} is {(element.text or '').strip()[:40]!r}")
    return found


def _invalid(source: Source, fault: str) -> InputError:
    return InputError(
        "PILOT_GEOMETRY_INVALID",
        f"{source.name} cannot be used as an RTK geometry: {fault}. Write it again with RTK.",
    )
