"""The first step of intake: find every file, and sort the files by what they hold."""

import contextlib
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from pydicom.uid import UID

from ffmservice.core.errors import InputError
from ffmservice.core.progress import Progress, part, silent
from ffmservice.intake.dicom.decoders import stop_idle_decoders
from ffmservice.intake.dicom.files import DamagedFile, DicomFile, Kind, identify, reading
from ffmservice.intake.dicom.frames import Frame, read_frames
from ffmservice.intake.dicom.registration import Registration, read_registration
from ffmservice.intake.dicom.rtplan import RtPlan, read_rt_plan
from ffmservice.intake.dicom.series import Series, group_series, is_localizer, is_slice
from ffmservice.intake.dicom.structure_sets import StructureSet, describe_structure_set
from ffmservice.intake.dicom.values import text
from ffmservice.intake.image_ct import ImageInputs, sort_images
from ffmservice.intake.sources import Source, open_sources


@dataclass(eq=False)
class Catalog:
    """What the inputs hold, in an order that depends on neither file names nor argument order."""

    series: list[Series] = field(default_factory=list)
    localizers: list[DicomFile] = field(default_factory=list)
    rt_images: list[DicomFile] = field(default_factory=list)
    structure_sets: list[StructureSet] = field(default_factory=list)
    plans: list[RtPlan] = field(default_factory=list)
    registrations: list[Registration] = field(default_factory=list)
    other_dicom: list[DicomFile] = field(default_factory=list)
    not_dicom: list[Source] = field(default_factory=list)
    damaged: list[DamagedFile] = field(default_factory=list)
    """Those of which no whole copy is among the inputs."""
    images: ImageInputs = field(default_factory=ImageInputs)
    """Image files, if they were looked into for want of a DICOM CT."""

    @property
    def image_files(self) -> list[Source]:
        """Those whose names say that they are NIfTI, NRRD or MetaImage."""
        suffixes = (".nii", ".nii.gz", ".nrrd", ".nhdr", ".mha", ".mhd")
        return [source for source in self.not_dicom if source.name.lower().endswith(suffixes)]

    @property
    def archives(self) -> list[Source]:
        """Those whose names say that they are packed in some way other than a zip."""
        suffixes = (".7z", ".rar", ".tar", ".tgz", ".gz", ".bz2", ".xz", ".iso")
        packed = (source for source in self.not_dicom if source.name.lower().endswith(suffixes))
        return [source for source in packed if not source.name.lower().endswith(".nii.gz")]

    @property
    def has_rtk_geometry(self) -> bool:
        xml = [source for source in self.not_dicom if source.name.lower().endswith(".xml")]
        if not xml:
            return False
        from ffmservice.intake.pilots.rtk_geometry import is_rtk_geometry  # slow to import

        return any(map(is_rtk_geometry, xml))

    def series_of(self, structure_set: StructureSet) -> Series | None:
        """The images that a structure set was drawn on, if they are here."""
        named = [series for series in self.series if series.uid in structure_set.series_uids]
        return max(named, key=lambda series: len(series.places), default=None)

    def contents(self) -> dict[str, int]:
        """How many objects there are of each kind."""
        counts = Counter({"CT series": len(self.series), "CT localizer": len(self.localizers)})
        objects = [*self.structure_sets, *self.plans, *self.registrations]
        files = (*self.rt_images, *(item.file for item in objects), *self.other_dicom)
        counts.update(map(_kind_name, files))
        counts.update({"damaged DICOM": len(self.damaged), "not DICOM": len(self.not_dicom)})
        counts.update({"mask": len(self.images.masks)})
        return dict(+counts)


@contextlib.contextmanager
def open_catalog(
    inputs: Sequence[Path], progress: Progress = silent, find_ct: bool = True
) -> Iterator[Catalog]:
    """Read the headers of all inputs. Their pixels can be read until the block ends.

    With `find_ct`, image files may stand in for a DICOM CT that is not there.
    """
    with open_sources(inputs) as sources:
        try:
            catalog = _classify(sources, part(progress, 0, 0.6))
            if find_ct and catalog.not_dicom and not catalog.series:
                _add_images(catalog, part(progress, 0.6, 1))
            yield catalog
        finally:
            stop_idle_decoders()


def _classify(sources: list[Source], progress: Progress) -> Catalog:
    catalog, files = Catalog(), []
    for index, source in enumerate(sources):
        progress("Finding files", index / len(sources))
        found = identify(source)
        if isinstance(found, DicomFile):
            files.append(found)
        elif found is None:
            catalog.not_dicom.append(source)
        else:
            catalog.damaged.append(found)
    frame_of_image = {file.uid: file.patient.frame_of_reference_uid for file in files}
    frames: list[Frame] = []
    whole = set()
    for file in _without_copies(files):
        try:
            if is_slice(file):
                frames += read_frames(file)
            else:
                _file_away(catalog, file, frame_of_image)
            whole.add(file.uid)
        except InputError as error:
            if error.reason != "FILE_DAMAGED":
                raise
            catalog.damaged.append(DamagedFile(file.kind, file.uid, error))
    catalog.damaged = [file for file in catalog.damaged if not file.uid or file.uid not in whole]
    catalog.series = group_series(frames)
    return catalog


def _add_images(catalog: Catalog, progress: Progress) -> None:
    """Take the CTs among the image files as series, and the masks that can only be a CT's."""
    if catalog.has_rtk_geometry and len(catalog.image_files) < 2:
        return  # it is the stack, which may be large
    frames = {uid for item in catalog.structure_sets for uid in item.frame_uids}
    found = sort_images(catalog.not_dicom, frames.pop() if len(frames) == 1 else "", progress)
    catalog.series = list({series.uid: series for _, series in found.cts}.values())
    raw = catalog.has_rtk_geometry or catalog.rt_images or catalog.localizers
    # Beside raw data, an even air scan would pass for a mask.
    masks = [
        mask
        for mask in found.masks
        if len(catalog.series) == 1 and (not raw or mask.shape == found.cts[0][0].shape)
    ]
    others = [*found.others, *(mask for mask in found.masks if mask not in masks)]
    catalog.images = ImageInputs(found.cts, masks, [] if raw else others)
    catalog.damaged += (
        DamagedFile(Kind.CT, "", other.fault)
        for other in catalog.images.others
        if other.fault and other.fault.reason == "FILE_DAMAGED"
    )
    taken = {entry.source for entry in (*masks, *(entry for entry, _ in found.cts))}
    catalog.not_dicom = [source for source in catalog.not_dicom if source not in taken]


def _file_away(catalog: Catalog, file: DicomFile, frame_of_image: dict[str, str]) -> None:
    match file.kind:
        case Kind.CT if is_localizer(file):
            catalog.localizers.append(file)
        case Kind.RT_IMAGE:
            catalog.rt_images.append(file)
        case Kind.STRUCTURE_SET | Kind.SEGMENTATION:
            catalog.structure_sets.append(describe_structure_set(file))
        # The plan that is written beside an imaging dose says nothing of the treatment.
        case Kind.PLAN if text(file.header, "Manufacturer") != "ffmservice":
            catalog.plans.append(read_rt_plan(file))
        case Kind.REGISTRATION | Kind.DEFORMABLE_REGISTRATION:
            catalog.registrations.append(read_registration(file, frame_of_image))
        case _:
            catalog.other_dicom.append(file)


def _without_copies(files: list[DicomFile]) -> list[DicomFile]:
    """Sorted by UID, with each object once. CT slices are compared later, by their pixels."""
    counts = Counter(file.uid for file in files)
    kept: list[DicomFile] = []
    for file in sorted(files, key=lambda one: (one.uid, counts[one.uid] > 1 and one.digest)):
        if not (kept and kept[-1].uid == file.uid and _is_copy(file, kept[-1])):
            kept.append(file)
    return kept


def _is_copy(file: DicomFile, other: DicomFile) -> bool:
    with contextlib.suppress(InputError), reading(file.name):
        if is_slice(file):
            return False
        # Headers are equal across encodings, but say nothing of the pixels.
        same_header = "Rows" not in file.header and list(file.header) == list(other.header)
        return file.digest == other.digest or same_header
    return False


def _kind_name(file: DicomFile) -> str:
    if file.kind is Kind.CT:
        return "CT picture without a position"
    if file.kind is not Kind.OTHER:
        return str(file.kind)
    with contextlib.suppress(InputError), reading(file.name):
        meta = file.header.file_meta
        sop_class = text(file.header, "SOPClassUID") or text(meta, "MediaStorageSOPClassUID")
        if sop_class:
            return UID(sop_class).name.removesuffix(" Storage")
    return "DICOM of no known class"
