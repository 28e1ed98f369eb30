"""Projections as image stacks, with the geometry file of the Reconstruction Toolkit."""

from pathlib import Path
from xml.etree import ElementTree

import numpy as np
from numpy.typing import ArrayLike

from ffmservice.core.arrays import Array
from ffmservice.geometry.acquisition import Acquisition
from ffmservice.geometry.position import room_axes
from ffmservice.geometry.views import ScanGeometry


def write_stack(values: Array, geometry: ScanGeometry, path: Path) -> None:
    """[views, rows, columns] as float32, in the format that the path's suffix names."""
    import SimpleITK

    image = SimpleITK.GetImageFromArray(values.astype(np.float32))
    steps = (float(np.diff(edges[:2])[0]) for edges in (geometry.u_edges_mm, geometry.v_edges_mm))
    image.SetSpacing((*steps, 1.0))
    u_mm, v_mm = _panel_center_mm(geometry)
    image.SetOrigin((float(geometry.u_mm[0] - u_mm), float(geometry.v_mm[0] - v_mm), 0.0))
    SimpleITK.WriteImage(image, str(path))


def write_geometry(geometry: ScanGeometry, acquisition: Acquisition, path: Path) -> None:
    """In the room's axes, about the isocentre at no couch offset."""
    from scipy.spatial.transform import Rotation

    room = room_axes(acquisition.patient_position)
    turns = np.stack([geometry.u_axis, geometry.v_axis, -geometry.normal], axis=1) @ room.T
    in_plane, out_of_plane, gantry = -Rotation.from_matrix(turns).as_euler("ZXY", degrees=True).T
    sources = np.einsum(
        "vab,vb->va", turns, (geometry.source_mm - acquisition.isocenter_mm) @ room.T
    )
    sdd, center_mm = geometry.source_detector_mm, _panel_center_mm(geometry)

    root = ElementTree.Element("RTKThreeDCircularGeometry", version="3")
    _add(root, "SourceToDetectorDistance", [sdd])
    if geometry.curved:
        _add(root, "RadiusCylindricalDetector", [sdd])
    per_view = {
        "GantryAngle": gantry.round(9) % 360,
        "OutOfPlaneAngle": out_of_plane.round(9) % 360,
        "InPlaneAngle": in_plane.round(9) % 360,
        "SourceToIsocenterDistance": sources[:, 2],
        "SourceOffsetX": sources[:, 0],
        "SourceOffsetY": sources[:, 1],
        "ProjectionOffsetX": sources[:, 0] + center_mm[0],
        "ProjectionOffsetY": sources[:, 1] + center_mm[1],
    }
    varying = {name: values for name, values in per_view.items() if np.ptp(values) > 1e-8}
    for name, values in per_view.items():
        if name not in varying and abs(values[0]) > 1e-8:
            _add(root, name, values[:1])
    for view, (turn, source) in enumerate(zip(turns, sources, strict=True)):
        projection = ElementTree.SubElement(root, "Projection")
        for name, values in varying.items():
            _add(projection, name, values[view : view + 1])
        x, y, depth = np.c_[turn, -source]
        matrix = [-sdd * x - center_mm[0] * depth, -sdd * y - center_mm[1] * depth, depth]
        _add(projection, "Matrix", np.ravel(matrix))
    ElementTree.indent(root)
    text = ElementTree.tostring(root, encoding="unicode")
    path.write_text(f'<?xml version="1.0"?>\n<!DOCTYPE RTKGEOMETRY>\n{text}\n', encoding="utf-8")


def _panel_center_mm(geometry: ScanGeometry) -> tuple[float, float]:
    """The projection offsets. A curved detector keeps its origin on the central ray."""
    return (not geometry.curved) * float(geometry.u_mm.mean()), float(geometry.v_mm.mean())


def _add(parent: ElementTree.Element, name: str, values: ArrayLike) -> None:
    text = " ".join(f"{value:.13g}" for value in np.round(np.asarray(values, float), 10) + 0.0)
    ElementTree.SubElement(parent, name).text = text
