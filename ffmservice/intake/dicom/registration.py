"""Spatial registrations, and the transforms between frames of reference that they give."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from pydicom.dataset import Dataset

from ffmservice.core.arrays import Array
from ffmservice.core.errors import InputError
from ffmservice.intake.dicom.files import DicomFile, DicomObject, Kind, reading
from ffmservice.intake.dicom.values import items, numbers, text
from ffmservice.intake.limits import MAX_COORDINATE_MM

_RIGID_TOLERANCE = 2e-3


@dataclass(frozen=True, eq=False)
class Registration(DicomObject):
    to_own_frame: dict[str, Array]
    """By frame of reference, the 4 × 4 matrix that takes its points into the object's own frame."""
    moves_within_frame: bool
    """Whether it also registers two series that share one frame of reference."""

    @property
    def deformable(self) -> bool:
        return self.file.kind is Kind.DEFORMABLE_REGISTRATION

    def transform(self, from_uid: str, to_uid: str) -> Array:
        """The rigid 4 × 4 matrix from one of its frames to another."""
        for matrix in (self.to_own_frame[from_uid], self.to_own_frame[to_uid]):
            if not _is_rigid(matrix):
                raise InputError(
                    "REGISTRATION_NOT_RIGID",
                    f"{self.title} scales, shears or mirrors the patient. Only a rotation and a "
                    "shift can be applied: export a rigid registration.",
                )
        return np.asarray(np.linalg.inv(self.to_own_frame[to_uid]) @ self.to_own_frame[from_uid])


def read_registration(file: DicomFile, frame_of_image: Mapping[str, str]) -> Registration:
    """`frame_of_image` finds the frame of an item that names only its images."""
    header, own_uid = file.header, file.patient.frame_of_reference_uid
    matrices: dict[str, Array] = {}
    moves_within_frame = False
    with reading(file.name):
        for item in items(header, "DeformableRegistrationSequence"):
            matrices[text(item, "SourceFrameOfReferenceUID")] = np.full((4, 4), np.nan)
        for item in items(header, "RegistrationSequence"):
            images = items(item, "ReferencedImageSequence")
            known = (
                frame_of_image.get(text(image, "ReferencedSOPInstanceUID")) for image in images
            )
            frame_uid = text(item, "FrameOfReferenceUID") or next(filter(None, known), "")
            matrix = _product(items(item, "MatrixRegistrationSequence", "MatrixSequence"))
            earlier = np.eye(4) if frame_uid == own_uid else matrices.get(frame_uid, matrix)
            moves_within_frame |= not np.allclose(earlier, matrix, atol=1e-4)
            matrices[frame_uid] = earlier
        if not matrices and file.kind is Kind.REGISTRATION:
            raise ValueError("it holds no registration")
    matrices[own_uid] = np.eye(4)
    matrices.pop("", None)
    return Registration(file, matrices, moves_within_frame)


def _product(steps: Sequence[Dataset]) -> Array:
    """The matrices of one item apply in their order (PS3.3 C.20.2.1.1)."""
    if not steps:
        raise ValueError("a registration has no matrix")
    matrix = np.eye(4)
    for step in steps:
        matrix = numbers(step, "FrameOfReferenceTransformationMatrix", 16).reshape(4, 4) @ matrix
    return matrix


def _is_rigid(matrix: Array) -> bool:
    rotation = matrix[:3, :3]
    return bool(
        np.abs(matrix).max() < MAX_COORDINATE_MM
        and np.abs(rotation @ rotation.T - np.eye(3)).max() < _RIGID_TOLERANCE
        and np.linalg.det(rotation) > 0
        and np.allclose(matrix[3], (0, 0, 0, 1), atol=1e-6)
    )
