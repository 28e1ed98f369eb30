"""Projections of a lopsided phantom, worked out analytically and written with pydicom alone."""

from dataclasses import dataclass

import numpy as np
import SimpleITK as sitk
from pydicom import uid
from pydicom.dataset import Dataset, FileMetaDataset

from ffmservice.geometry.case import Patient
from ffmservice.geometry.grid import Grid, Volume
from ffmservice.geometry.resampling import resample
from ffmservice.planning.options import PlanOptions

WATER_PER_MM = 0.01929
PATIENT = Patient("P1", "Doe^Jo", "", "male", "1.2.3", "1.2.3.4", "HFS")
TURN = np.arange(36) * 10.0 + 173
SHIFT_MM = np.array([6.0, -5.0, 7.0])
"""Of today's patient from the planning CT."""
ISOCENTER = np.array([12.0, -30.0, 250.0])
# Centre, semi-axes, and what each adds to the density; in patient coordinates.
BODY = ((20.0, -25.0, 250.0), (105.0, 80.0, 400.0), 1.0)
CAVITY = ((65.0, -45.0, 268.0), (22.0, 22.0, 22.0), -1.0)
BONE = ((-20.0, 10.0, 235.0), (18.0, 18.0, 18.0), 0.9)
# The room's X, Y and Z in patient coordinates, from IEC 61217 and DICOM's positions.
ROOMS = {
    "HFS": np.array([(1, 0, 0), (0, 0, 1), (0, -1, 0)], float),
    "FFP": np.array([(1, 0, 0), (0, 0, -1), (0, 1, 0)], float),
}


def line_integrals(starts, ends, shift_mm=(0, 0, 0)):
    rays = ends - starts
    rays = rays / np.linalg.norm(rays, axis=-1, keepdims=True)
    total = 0
    for center, radii, density in (BODY, CAVITY, BONE):
        start, ray = (starts - np.add(center, shift_mm)) / radii, rays / radii
        a, b, c = (ray * ray).sum(-1), (start * ray).sum(-1), (start * start).sum(-1) - 1
        total = total + density * 2 * np.sqrt(np.maximum(b * b - a * c, 0)) / a
    return WATER_PER_MM * total


def hounsfield(grid):
    points = grid.centers_mm()
    density = sum(
        added * ((((points - center) / radii) ** 2).sum(-1) < 1)
        for center, radii, added in (BODY, CAVITY, BONE)
    )
    return (1000 * density - 1000).astype(np.float32)


def cone_beam(shift_mm=SHIFT_MM):
    """A cupped image, whose field of 200 mm cuts off the left flank."""
    grid = Grid.centered((24, 52, 52), 4.0, ISOCENTER)
    radii_mm = np.linalg.norm((grid.centers_mm() - ISOCENTER)[..., :2], axis=-1)
    hu = hounsfield(Grid.centered(grid.shape, 4.0, ISOCENTER - shift_mm))
    hu = (hu + 1000) * (0.88 + 0.12 * (radii_mm / 100) ** 2) * (radii_mm < 100) - 1000
    return Volume(hu.astype(np.float32), grid)


def center_mm(coverage):
    inside = coverage.values > 0
    return coverage.grid.to_patient(np.average(np.argwhere(inside), 0, coverage.values[inside]))


def warned(warnings, words):
    return any(words in warning for warning in warnings)


def mean_hu(volume, center_mm, size_mm=14):
    return float(resample(volume, Grid.centered((1, 1, 1), size_mm, center_mm), -1000).item())


def assert_is_the_phantom(volume, shift_mm=(0, 0, 0)):
    """Each feature is where it should be, and not where a mirror would put it."""
    cavity, bone = np.add(CAVITY[0], shift_mm), np.add(BONE[0], shift_mm)
    assert mean_hu(volume, cavity) < -750
    assert mean_hu(volume, bone) > 550
    for axis in np.eye(3):
        mirrored = bone - 2 * ((bone - BODY[0] - shift_mm) @ axis) * axis
        assert abs(mean_hu(volume, mirrored, 8)) < 150
    assert mean_hu(volume, (20, -125, 250)) < -900


@dataclass
class Scan:
    """A flat panel as an RT Image stores it: seen from the source, with +Y at the top."""

    angles_deg: np.ndarray
    offset_mm: float = 0.0
    columns: int = 72
    rows: int = 32
    pitch_mm: tuple = (5.5, 6.0)
    position: str = "HFS"
    couch_deg: float = 0.0
    """The couch's rotation, counter-clockwise as seen from above."""
    lean_deg: float = 0.0
    """The source circles this far towards the gantry, and looks back at the isocentre."""

    def projections(self, shift_mm=(0, 0, 0)):
        x, y, z = ROOMS[self.position]
        cos, sin = np.cos(np.radians(self.couch_deg)), np.sin(np.radians(self.couch_deg))
        x, y = cos * x - sin * y, sin * x + cos * y
        angle = np.radians(self.angles_deg)[:, None, None, None]
        towards, across = (
            np.sin(angle) * x + np.cos(angle) * z,
            np.cos(angle) * x - np.sin(angle) * z,
        )
        cos, sin = np.cos(np.radians(self.lean_deg)), np.sin(np.radians(self.lean_deg))
        towards, y = cos * towards + sin * y, cos * y - sin * towards
        u = (np.arange(self.columns) - (self.columns - 1) / 2) * self.pitch_mm[1] + self.offset_mm
        v = ((self.rows - 1) / 2 - np.arange(self.rows)) * self.pitch_mm[0]
        pixels = ISOCENTER - 500 * towards + u[:, None] * across + v[:, None, None] * y
        return line_integrals(ISOCENTER + 1000 * towards, pixels, shift_mm)

    def images(self, pixels, label="Pilot", mas=0.1, **changes):
        """`changes` replace attributes; None removes one."""
        series, found = uid.generate_uid(), []
        for view, image in enumerate(pixels):
            exposure = Dataset()
            exposure.KVP, exposure.XRayTubeCurrent, exposure.ExposureTime = (
                125,
                10,
                round(100 * mas),
            )
            attributes = {
                "SeriesInstanceUID": series,
                "InstanceNumber": view + 1,
                "RTImageLabel": label,
                "PatientPosition": self.position,
                "GantryAngle": round(float(self.angles_deg[view] % 360), 4),
                "GantryPitchAngle": -self.lean_deg,
                "PatientSupportAngle": self.couch_deg % 360,
                "RadiationMachineSAD": 1000,
                "RTImageSID": 1500,
                "XRayImageReceptorTranslation": [self.offset_mm, 0, -500],
                "ImagePlanePixelSpacing": list(self.pitch_mm),
                "RTImagePosition": [
                    -(self.columns - 1) / 2 * self.pitch_mm[1],
                    (self.rows - 1) / 2 * self.pitch_mm[0],
                ],
                "IsocenterPosition": ISOCENTER.tolist(),
                "PixelIntensityRelationship": "LIN",
                "PixelIntensityRelationshipSign": 1,
                "ExposureSequence": [exposure],
            }
            found.append(dataset(uid.RTImageStorage, image, attributes | changes))
        return found

    def write(self, folder, air=30000, shift_mm=(0, 0, 0), **changes):
        """Poisson counts, and one air image at ten times the charge."""
        counts = np.random.default_rng(1).poisson(air / 10 * np.exp(-self.projections(shift_mm)))
        blank = self.images([np.full(counts.shape[1:], air)], "Air", 1.0, **changes)
        return save([*self.images(counts, **changes), *blank], folder)

    def write_rtk(self, folder, name="line_integrals.mha", shift_mm=(0, 0, 0), **stated):
        """Line integrals, and their geometry without the optional matrices.

        `stated` gives values of the geometry: one for all views, or one for each.
        """
        folder.mkdir(exist_ok=True)
        stated = {"GantryAngle": self.angles_deg} | stated
        views = "".join(
            "<Projection>"
            + "".join(f"<{tag}>{value}</{tag}>" for tag, value in zip(stated, row, strict=True))
            + "</Projection>\n"
            for row in np.broadcast(*stated.values())
        )
        (folder / "geometry.xml").write_text(
            '<?xml version="1.0" encoding="UTF-8"?>\n<!DOCTYPE RTKGEOMETRY>\n'
            '<RTKThreeDCircularGeometry version="3">\n'
            "<SourceToIsocenterDistance>1000</SourceToIsocenterDistance>"
            "<SourceToDetectorDistance>1500</SourceToDetectorDistance>"
            f"<ProjectionOffsetX>{self.offset_mm}</ProjectionOffsetX>"
            f"{views}</RTKThreeDCircularGeometry>"
        )
        write_stack(self.projections(shift_mm)[:, ::-1], folder / name)
        return folder


def write_stack(values, path, pitch_mm=(6.0, 5.5), centered=True):
    image = sitk.GetImageFromArray(np.asarray(values, np.float32))
    if values.ndim == 3:
        image.SetSpacing((*pitch_mm, 1.0))
    if values.ndim == 3 and centered:
        image.SetOrigin((*(-(np.array(values.shape[:0:-1]) - 1) / 2 * pitch_mm), 0.0))
    sitk.WriteImage(image, str(path))


def options(**changes):
    values = {"roi": "PTV", "scanner": "truebeam-thorax", "voxel_mm": 20, "scatter": False}
    return PlanOptions.parse(values | changes)


def dataset(sop_class, pixels, attributes):
    image = Dataset()
    image.file_meta = FileMetaDataset()
    image.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
    image.SOPClassUID, image.SOPInstanceUID = sop_class, uid.generate_uid()
    image.PatientID, image.PatientName = PATIENT.id, PATIENT.name
    image.FrameOfReferenceUID = PATIENT.frame_of_reference_uid
    image.set_pixel_data(np.round(pixels).astype(np.uint16), "MONOCHROME2", 16)
    for keyword, value in attributes.items():
        if value is not None:
            setattr(image, keyword, value)
    return image


def save(images, folder):
    folder.mkdir(parents=True, exist_ok=True)
    for image in images:  # named so that the order of the files tells nothing
        image.save_as(folder / f"{image.SOPInstanceUID[-12:]}.dcm", enforce_file_format=True)
    return folder


def localizer(folder, lateral, shift_mm=(0, 0, 0), units_per_mm=7.0, **changes):
    """A CT scanner's: a fan across the patient, swept along them, in the vendor's own unit."""
    across, towards = np.array([(0, 1, 0), (1, 0, 0)] if lateral else [(1, 0, 0), (0, -1, 0)])
    levels = ISOCENTER + (59.5 - np.arange(120))[:, None, None] * (0, 0, 1.5)
    pixels = levels + (np.arange(200) - 99.5)[:, None] * 2.0 * across
    water_mm = line_integrals(levels + 570 * towards, pixels, shift_mm) / WATER_PER_MM
    attributes = {
        "SeriesInstanceUID": uid.generate_uid(),
        "ImageType": ["ORIGINAL", "PRIMARY", "LOCALIZER"],
        "PatientPosition": "HFS",
        "ImagePositionPatient": pixels[0, 0].tolist(),
        "ImageOrientationPatient": [*across.tolist(), 0, 0, -1],
        "PixelSpacing": [1.5, 2.0],
        "RescaleIntercept": -1024,
        "RescaleSlope": 1,
        "DistanceSourceToPatient": 570,
        "XRayTubeCurrent": 10,
        "ExposureTime": 1800,
        "TotalCollimationWidth": 2.5,
    }
    image = dataset(uid.CTImageStorage, 40 + units_per_mm * water_mm, attributes | changes)
    return save([image], folder)
