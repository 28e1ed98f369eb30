"""Telling DICOM from other files, and what kind of object a file holds."""

import contextlib
import functools
import hashlib
import io
import warnings
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from enum import StrEnum

from pydicom import uid
from pydicom.dataset import Dataset, FileDataset
from pydicom.filereader import read_dataset, read_partial

from ffmservice.core.errors import FfmError, InputError
from ffmservice.core.warnings import CodedWarning
from ffmservice.geometry.case import STUDY_KEYWORDS, Patient, Sex
from ffmservice.intake import limits
from ffmservice.intake.dicom.values import text
from ffmservice.intake.sources import Source

# pydicom warns of each harmless breach of the standard; what matters is checked here.
warnings.filterwarnings("ignore", module=r"pydicom\b")


class Kind(StrEnum):
    CT = "CT"
    RT_IMAGE = "RT Image"
    STRUCTURE_SET = "RTSTRUCT"
    SEGMENTATION = "SEG"
    PLAN = "RT plan"
    REGISTRATION = "REG"
    DEFORMABLE_REGISTRATION = "deformable REG"
    DOSE = "RTDOSE"
    PARAMETRIC_MAP = "Parametric Map"
    OTHER = "other"


_KINDS: dict[str, Kind] = {
    uid.CTImageStorage: Kind.CT,
    uid.EnhancedCTImageStorage: Kind.CT,
    uid.LegacyConvertedEnhancedCTImageStorage: Kind.CT,
    uid.RTImageStorage: Kind.RT_IMAGE,
    uid.RTStructureSetStorage: Kind.STRUCTURE_SET,
    uid.SegmentationStorage: Kind.SEGMENTATION,
    "1.2.840.10008.5.1.4.1.1.66.7": Kind.SEGMENTATION,  # label maps
    uid.RTPlanStorage: Kind.PLAN,
    uid.RTIonPlanStorage: Kind.PLAN,
    "1.2.246.352.70.1.70": Kind.PLAN,  # Varian's private class, for Halcyon and Ethos
    uid.SpatialRegistrationStorage: Kind.REGISTRATION,
    uid.DeformableSpatialRegistrationStorage: Kind.DEFORMABLE_REGISTRATION,
    uid.RTDoseStorage: Kind.DOSE,
    uid.ParametricMapStorage: Kind.PARAMETRIC_MAP,
}
SOP_CLASSES = tuple(_KINDS)
_IMAGES = (Kind.CT, Kind.RT_IMAGE, Kind.SEGMENTATION, Kind.PARAMETRIC_MAP)
_LABELS = ("StructureSetLabel", "RTPlanLabel", "SeriesDescription", "ContentLabel")
_SEXES: dict[str, Sex] = {"M": "male", "F": "female"}
_PIXEL_TAGS = (0x7FE00008, 0x7FE00009, 0x7FE00010)
_FIRST_READ_BYTES = 2**14
# pydicom reads a file that is cut short without complaint. It reaches this element,
# which is put after the last byte, only if every element before it was whole.
_END_MARK = b"\xfd\xfd\xfd\xfd\0\0\0\0"


@dataclass(frozen=True, eq=False)
class DicomFile:
    """A DICOM object, without its pixels."""

    source: Source
    header: Dataset
    kind: Kind
    uid: str
    label: str
    patient: Patient
    pixels_at: int | None = None
    """Where in the file the pixels start, unless it is deflated or has none."""

    @property
    def name(self) -> str:
        return self.source.name

    @property
    def title(self) -> str:
        """What messages call it, whatever its file's name."""
        return f"{self.kind} {self.label!r}" if self.label else f"{self.kind} {self.uid}"

    @functools.cached_property
    def digest(self) -> str:
        return hashlib.sha256(self.source.read()).hexdigest()

    def with_pixels(self) -> Dataset:
        """The pixel data, with the attributes that are needed to decode it."""
        data = self.source.read()
        self.__dict__["digest"] = hashlib.sha256(data).hexdigest()  # saves a second read
        with reading(self.name):
            file = io.BytesIO(_with_preamble(data))
            if self.pixels_at is None:
                return read_partial(file, force=True)
            file.seek(self.pixels_at)
            implicit, little = self.header.original_encoding
            dataset = read_dataset(file, bool(implicit), bool(little))
            dataset.update(self.header.group_dataset(0x0028))
            dataset.file_meta = self.header.file_meta
            if not dataset.file_meta.get("TransferSyntaxUID"):
                explicit = uid.ExplicitVRLittleEndian if little else uid.ExplicitVRBigEndian
                syntax = uid.ImplicitVRLittleEndian if implicit else explicit
                dataset.file_meta.TransferSyntaxUID = syntax
        return dataset


@dataclass(frozen=True, eq=False)
class DicomObject:
    """What has been read from one file, and goes by that file's names."""

    file: DicomFile

    @property
    def uid(self) -> str:
        return self.file.uid

    @property
    def label(self) -> str:
        return self.file.label

    @property
    def title(self) -> str:
        return self.file.title

    @property
    def patient(self) -> Patient:
        return self.file.patient


@dataclass(frozen=True)
class DamagedFile:
    """A DICOM file that cannot be parsed, and what its first bytes say of it."""

    kind: Kind
    uid: str
    error: InputError

    @property
    def warning(self) -> str:
        return CodedWarning(self.error.reason, self.error.message)


def damaged(name: str, cause: object) -> InputError:
    return InputError(
        "FILE_DAMAGED",
        f"{name} is damaged or incomplete: {str(cause)[:200].rstrip('.')}. "
        "Export it again, or take it out of the inputs.",
        file=name,
    )


@contextlib.contextmanager
def reading(name: str) -> Iterator[None]:
    """Blame the file for a failure. pydicom parses on first use, and may raise anything then."""
    try:
        yield
    except (FfmError, MemoryError):
        raise
    except Exception as error:
        raise damaged(name, error) from error


def joint_digest(digests: Iterable[str]) -> str:
    """One SHA-256 for several files, whatever their order. A single file keeps its own."""
    unique = sorted(set(digests))
    return unique[0] if len(unique) == 1 else hashlib.sha256("".join(unique).encode()).hexdigest()


def identify(source: Source) -> DicomFile | DamagedFile | None:
    """Read a file's header. None means that it is not DICOM."""
    head = _with_preamble(source.read(_FIRST_READ_BYTES))
    marked = head[128:132] == b"DICM"
    if not marked and head[:2] not in (b"\2\0", b"\x08\0", b"\0\x08"):
        return None
    opening = _opening(head, marked)
    sop_class = opening.get("MediaStorageSOPClassUID") or opening.get("SOPClassUID", "")
    if not marked and not sop_class:
        return None
    try:
        with reading(source.name):
            if opening.get("TransferSyntaxUID") == uid.DeflatedExplicitVRLittleEndian:
                header, has_pixels = _read_deflated_header(source)
                pixels_at = None
            else:
                header, pixels_at = _read_header(source, head)
                has_pixels = pixels_at is not None
            kind = _KINDS.get(text(header, "SOPClassUID") or sop_class, Kind.OTHER)
            if kind in _IMAGES and not has_pixels:
                raise ValueError("it ends before its pixels")
            label = next(filter(None, (text(header, keyword) for keyword in _LABELS)), "")
            instance = text(header, "SOPInstanceUID")
            return DicomFile(source, header, kind, instance, label, patient_of(header), pixels_at)
    except InputError as error:
        if error.reason != "FILE_DAMAGED":
            raise
        instance = opening.get("MediaStorageSOPInstanceUID") or opening.get("SOPInstanceUID", "")
        return DamagedFile(_KINDS.get(sop_class, Kind.OTHER), instance, error)


def _with_preamble(data: bytes) -> bytes:
    return bytes(128) + data if data.startswith(b"DICM\2\0") else data


def _opening(head: bytes, marked: bool) -> dict[str, str]:
    """The UIDs in the file meta group, or at the start of a file without one."""
    file = io.BytesIO(head)
    file.seek(132 if marked else 0)
    last_tag = 0x0002FFFF if marked or head[0] == 2 else 0x00080018
    wanted = "MediaStorageSOPClassUID MediaStorageSOPInstanceUID TransferSyntaxUID SOPClassUID"
    try:
        little = marked or head[0] != 0
        found = read_dataset(file, False, little, stop_when=lambda tag, _, __: tag > last_tag)
        return {keyword: text(found, keyword) for keyword in (*wanted.split(), "SOPInstanceUID")}
    except Exception:  # the full parse reports it
        return {}


def _read_header(source: Source, data: bytes) -> tuple[FileDataset, int | None]:
    """Parse ever more of the file, up to its end or its pixels, and say where those start."""
    while len(data) < source.size:
        with contextlib.suppress(Exception):  # the part read may end anywhere
            header, stop, position = _parse(data)
            if stop in _PIXEL_TAGS:
                return header, position
        data = _with_preamble(source.read(max(64 * len(data), 2**23)))
    header, stop, position = _parse(data + _END_MARK)
    if stop is None:
        raise ValueError("it ends in the middle of an attribute")
    return header, position if stop in _PIXEL_TAGS else None


def _read_deflated_header(source: Source) -> tuple[FileDataset, bool]:
    data = _with_preamble(source.read())
    file = io.BytesIO(data)
    file.seek(132 if data[128:132] == b"DICM" else 0)
    read_dataset(file, False, True, stop_when=lambda tag, _, __: tag >> 16 != 2)
    # pydicom inflates without a bound, so the size is measured first.
    inflater, size = zlib.decompressobj(-zlib.MAX_WBITS), 0
    while chunk := file.read(2**14):
        size += len(inflater.decompress(chunk))
        what = f"The inflated size in bytes of {source.name}"
        limits.check_limit(what, size, limits.MAX_FILE_BYTES, "Export it in smaller parts.")
    header, stop, _ = _parse(data)
    return header, stop in _PIXEL_TAGS


def _parse(data: bytes) -> tuple[FileDataset, int | None, int]:
    """The dataset up to the pixels, the end mark or trailing zeros; that tag; and its position."""
    stops: list[int] = []

    def is_end(tag: int, vr: str | None, length: int) -> bool:
        tag = int(tag)
        if tag in _PIXEL_TAGS or not 0 < tag >> 16 < 0xFD00:
            stops.append(tag)
        return bool(stops)

    file = io.BytesIO(data)
    return read_partial(file, is_end, force=True), stops[0] if stops else None, file.tell()


def patient_of(header: Dataset) -> Patient:
    """The patient and the study that an object states."""
    return Patient(
        id=text(header, "PatientID"),
        name=text(header, "PatientName"),
        birth_date=text(header, "PatientBirthDate"),
        sex=_SEXES.get(text(header, "PatientSex").upper()),
        study_uid=text(header, "StudyInstanceUID"),
        frame_of_reference_uid=text(header, "FrameOfReferenceUID"),
        position=text(header, "PatientPosition").upper(),
        study_attributes={key: value for key in STUDY_KEYWORDS if (value := text(header, key))},
    )
