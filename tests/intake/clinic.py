"""Small DICOM objects, written with pydicom alone, so that no fault of the product's can cancel."""

import copy
import itertools

import numpy as np
import pytest
from pydicom import Dataset, FileMetaDataset, uid

from ffmservice.core.errors import InputError
from ffmservice.core.warnings import UNCODED, code_of
from ffmservice.intake.reader import read_case
from ffmservice.intake.selection import Selection

FRAME = "1.2.3.100"
OTHER_FRAME = "1.2.3.200"
SHAPE = (24, 30)
SPACING_MM = (2.5, 2.0)
AXIAL = ((1, 0, 0), (0, 1, 0))
DEPTHS_MM = np.arange(-12.0, 13.0, 3.0)

_serial = itertools.count(1)


def new_uid():
    return f"1.2.3.{next(_serial) * 7919 % 1000003}"


def item(**values):
    dataset = Dataset()
    for keyword, value in values.items():
        setattr(dataset, keyword, value)
    return dataset


def decimals(values):
    return [f"{value:.8g}" for value in np.ravel(values)]


def instance(sop_class, frame=FRAME, **values):
    common = {
        "SOPClassUID": sop_class,
        "SOPInstanceUID": new_uid(),
        "SeriesInstanceUID": new_uid(),
        "StudyInstanceUID": "1.2.3.1.1",
        "FrameOfReferenceUID": frame,
        "PatientID": "P1",
        "PatientName": "Doe^Jo",
    }
    dataset = item(**common | values)
    dataset.file_meta = FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
    return dataset


def set_pixels(dataset, pixels):
    dataset.Rows, dataset.Columns = pixels.shape[-2:]
    dataset.SamplesPerPixel, dataset.PhotometricInterpretation = 1, "MONOCHROME2"
    dataset.BitsAllocated = 8 * pixels.itemsize
    if pixels.ndim == 3:
        dataset.NumberOfFrames = len(pixels)
    if pixels.dtype.kind == "f":
        dataset.FloatPixelData = pixels.tobytes()
        return
    dataset.BitsStored, dataset.HighBit = 8 * pixels.itemsize, 8 * pixels.itemsize - 1
    dataset.PixelRepresentation = int(pixels.dtype.kind == "i")
    dataset.add_new("PixelData", "OW", pixels.tobytes())


def ramp(points_mm):
    """HU that differ along every axis, and that linear interpolation keeps."""
    return 100 + np.asarray(points_mm) @ (2.0, -3.0, 5.0)


def pixel_centers(center_mm, directions=AXIAL, shape=SHAPE, spacing_mm=SPACING_MM):
    """[rows, columns, 3], by the formula in PS3.3 C.7.6.2.1.1."""
    row, column = np.indices(shape) - (np.array(shape)[:, None, None] - 1) / 2
    along_row, along_column = np.array(directions, float)
    return (
        np.asarray(center_mm)
        + column[..., None] * spacing_mm[1] * along_row
        + row[..., None] * spacing_mm[0] * along_column
    )


def ct_series(depths_mm=DEPTHS_MM, directions=AXIAL, step=None, field=ramp, **values):
    """Slices whose centres lie at `depths_mm` times `step`, by default the normal."""
    step = np.cross(*directions) if step is None else np.array(step)
    common = {"SeriesInstanceUID": new_uid(), "PatientPosition": "HFS", "Modality": "CT"}
    images = []
    for depth_mm in depths_mm:
        image = instance(uid.CTImageStorage, **common | values)
        centers = pixel_centers(depth_mm * step, directions)
        image.ImageType = ["ORIGINAL", "PRIMARY", "AXIAL"]
        image.ImagePositionPatient = decimals(centers[0, 0])
        image.ImageOrientationPatient = decimals(directions)
        image.PixelSpacing, image.SliceThickness = decimals(SPACING_MM), 7
        image.RescaleSlope, image.RescaleIntercept = 0.1, -1024
        set_pixels(image, np.rint((field(centers) + 1024) * 10).astype("<u2"))
        images.append(image)
    return images


def cbct_series(**values):
    return ct_series(ManufacturerModelName="Patient Verification", **values)


def frame_groups(image):
    return item(
        PlanePositionSequence=[item(ImagePositionPatient=image.ImagePositionPatient)],
        PixelValueTransformationSequence=[
            item(RescaleSlope=image.RescaleSlope, RescaleIntercept=image.RescaleIntercept)
        ],
    )


def multi_frame(sop_class, images, pixels, **values):
    """An object with functional groups whose frames lie where `images` do."""
    dataset = instance(sop_class, images[0].FrameOfReferenceUID, **values)
    dataset.SharedFunctionalGroupsSequence = [
        item(
            PlaneOrientationSequence=[
                item(ImageOrientationPatient=images[0].ImageOrientationPatient)
            ],
            PixelMeasuresSequence=[item(PixelSpacing=images[0].PixelSpacing, SliceThickness=3)],
        )
    ]
    dataset.PerFrameFunctionalGroupsSequence = [frame_groups(image) for image in images]
    set_pixels(dataset, np.asarray(pixels))
    return dataset


def enhanced_ct(images):
    pixels = [image.pixel_array for image in images]
    return multi_frame(uid.EnhancedCTImageStorage, images, pixels, PatientPosition="HFS")


def segmentation(images, frames, names, kind="BINARY"):
    """`frames` holds (segment number, index into `images`, pixels)."""
    pixels = np.array([frame[2] for frame in frames], np.uint8)
    dataset = multi_frame(
        uid.SegmentationStorage,
        [images[frame[1]] for frame in frames],
        pixels,
        SegmentationType=kind,
    )
    dataset.ReferencedSeriesSequence = [item(SeriesInstanceUID=images[0].SeriesInstanceUID)]
    dataset.SegmentSequence = [
        item(SegmentNumber=n, SegmentLabel=name) for n, name in names.items()
    ]
    for groups, frame in zip(dataset.PerFrameFunctionalGroupsSequence, frames, strict=True):
        groups.SegmentIdentificationSequence = [item(ReferencedSegmentNumber=frame[0])]
    if kind == "BINARY":
        dataset.BitsAllocated, dataset.BitsStored, dataset.HighBit = 1, 1, 0
        dataset.PixelData = np.packbits(pixels, bitorder="little").tobytes()
    return dataset


def rectangle(z_mm, x_mm=(2.3, 14.1), y_mm=(-9.0, -1.0)):
    (left, right), (front, back) = x_mm, y_mm
    return np.array(
        [(left, front, z_mm), (right, front, z_mm), (right, back, z_mm), (left, back, z_mm)]
    )


def box_loops():
    return [rectangle(z_mm) for z_mm in (0, 3, 6)]


BOX_CC = 11.8 * 8 * 9 / 1000
BOX_CENTER_MM = np.array([8.2, -5.0, 3.0])


def rtstruct(images, rois=None, roles=None, **values):
    """`rois` maps names to loops, or is a list of such pairs. A loop of one point is a POINT."""
    rois = {"PTV": box_loops()} if rois is None else rois
    frame = images[0].FrameOfReferenceUID
    dataset = instance(uid.RTStructureSetStorage, **{"StructureSetLabel": "Plan"} | values)
    del dataset.FrameOfReferenceUID
    study = item(RTReferencedSeriesSequence=[item(SeriesInstanceUID=images[0].SeriesInstanceUID)])
    dataset.ReferencedFrameOfReferenceSequence = [
        item(FrameOfReferenceUID=frame, RTReferencedStudySequence=[study])
    ]
    listed, drawn, observed = [], [], []
    for index, (name, loops) in enumerate(rois.items() if isinstance(rois, dict) else rois):
        number = 3 * index + 2
        listed.append(item(ROINumber=number, ROIName=name, ReferencedFrameOfReferenceUID=frame))
        role = (roles or {}).get(name, "")
        observed.append(item(ReferencedROINumber=number, RTROIInterpretedType=role))
        contours = [
            item(
                ContourGeometricType="POINT" if len(loop) == 1 else "CLOSED_PLANAR",
                NumberOfContourPoints=len(loop),
                ContourData=decimals(loop),
            )
            for loop in loops
        ]
        if contours:  # like RayStation, which leaves empty structures out of this sequence
            drawn.insert(0, item(ReferencedROINumber=number, ContourSequence=contours))
    dataset.StructureSetROISequence, dataset.ROIContourSequence = listed, drawn
    dataset.RTROIObservationsSequence = observed
    return dataset


def rt_plan(structures, beams, ion=False, **values):
    """`beams` maps names to isocentres. One whose name starts with "Setup" does not treat."""
    prefix = "Ion" * ion
    sop_class = uid.RTIonPlanStorage if ion else uid.RTPlanStorage
    dataset = instance(sop_class, **{"RTPlanLabel": "Boost"} | values)
    del dataset.FrameOfReferenceUID
    dataset.ReferencedStructureSetSequence = [
        item(ReferencedSOPInstanceUID=structures.SOPInstanceUID)
    ]
    sequence = [
        item(
            BeamName=name,
            TreatmentDeliveryType="SETUP" if name.startswith("Setup") else "TREATMENT",
            **{f"{prefix}ControlPointSequence": [item(IsocenterPosition=decimals(point)), item()]},
        )
        for name, point in beams.items()
    ]
    setattr(dataset, f"{prefix}BeamSequence", sequence)
    return dataset


def rigid(angles_deg=(7, -4, 25), shift_mm=(6, -4, 2)):
    matrix = np.eye(4)
    for axis, angle in enumerate(np.radians(angles_deg)):
        turn, pair = np.eye(4), [(axis + 1) % 3, (axis + 2) % 3]
        turn[np.ix_(pair, pair)] = [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]
        matrix = turn @ matrix
    matrix[:3, 3] = shift_mm
    return matrix


def apply(matrix, points_mm):
    return np.asarray(points_mm) @ matrix[:3, :3].T + matrix[:3, 3]


def registration(own_frame, matrices, **values):
    """`matrices` maps a frame to the matrices that take its points, in turn, into `own_frame`."""
    dataset = instance(uid.SpatialRegistrationStorage, own_frame, **values)
    dataset.RegistrationSequence = [
        item(
            FrameOfReferenceUID=frame,
            MatrixRegistrationSequence=[
                item(
                    MatrixSequence=[
                        item(
                            FrameOfReferenceTransformationMatrixType="RIGID",
                            FrameOfReferenceTransformationMatrix=decimals(matrix),
                        )
                        for matrix in steps
                    ]
                )
            ],
        )
        for frame, steps in ({own_frame: [np.eye(4)]} | matrices).items()
    ]
    return dataset


def rtdose(images, values, scaling=1e-3):
    dataset = instance(uid.RTDoseStorage, images[0].FrameOfReferenceUID, DoseGridScaling=scaling)
    for keyword in ("ImagePositionPatient", "ImageOrientationPatient", "PixelSpacing"):
        dataset.add(copy.deepcopy(images[0][keyword]))
    origins_mm = np.array([image.ImagePositionPatient for image in images], float)
    normal = np.cross(*np.reshape(dataset.ImageOrientationPatient, (2, 3)).astype(float))
    dataset.GridFrameOffsetVector = decimals((origins_mm - origins_mm[0]) @ normal)
    set_pixels(dataset, np.rint(np.asarray(values) / scaling).astype("<u4"))
    return dataset


def save(folder, *groups):
    """Write datasets, or lists of them, under names that say nothing of their order."""
    folder.mkdir(parents=True, exist_ok=True)
    for group in groups:
        for dataset in group if isinstance(group, list) else [group]:
            dataset.save_as(folder / new_uid()[::-1].replace(".", ""), enforce_file_format=True)
    return folder


def read(folder, *groups, sensitivity=None, masks=None, **choices):
    selection = Selection(**choices)
    case = read_case([save(folder, *groups)], selection, sensitivity=sensitivity, masks=masks)
    assert UNCODED not in codes(case), case.warnings
    return case


def refused(reason, folder, *groups, **choices):
    """The message of the error, which must have this reason."""
    with pytest.raises(InputError) as caught:
        read(folder, *groups, **choices)
    assert caught.value.reason == reason, caught.value.message
    return caught.value.message


def by_name(case):
    return {structure.name: structure for structure in case.structures}


def centroid_mm(structure):
    values = structure.coverage.values
    profiles = [values.sum(axis=others, dtype=float) for others in ((1, 2), (0, 2), (0, 1))]
    indices = [np.average(np.arange(len(each)), weights=each) for each in profiles]
    return structure.coverage.grid.to_patient(indices)


def codes(case):
    return [code_of(warning) for warning in case.warnings]


def warned(case, words):
    return any(words in warning for warning in case.warnings)
