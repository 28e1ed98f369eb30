"""Which kind of pilot the inputs hold."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from pydicom.dataset import Dataset

from ffmservice.core.errors import InputError
from ffmservice.core.progress import Progress, part
from ffmservice.core.warnings import CodedWarning
from ffmservice.geometry.case import Case, Patient
from ffmservice.intake.catalog import Catalog
from ffmservice.intake.dicom.files import DicomFile, Kind, reading
from ffmservice.intake.listing import named
from ffmservice.intake.pilots import localizers, rt_images, rtk
from ffmservice.intake.pilots.projections import reconstructed
from ffmservice.intake.pilots.rt_geometry import has_isocenter
from ffmservice.intake.pilots.settings import missing
from ffmservice.intake.selection import Selection

_ORIGIN = (0.0, 0.0, 0.0)


@dataclass(frozen=True, eq=False)
class RawPilot:
    """Projections or localizers, not yet read."""

    files: list[DicomFile]
    read: Callable[[str, bool, Progress], Case]
    """From the patient's position, and whether a planning CT will place an adrift pilot."""
    adrift: bool = False
    """Whether nothing says where in the patient's frame it lies."""


def find_raw_pilot(catalog: Catalog, selection: Selection) -> RawPilot | None:
    """None if the pilot is a volume. A scanner's own reconstruction comes before its raw data."""
    settings, kind = selection.pilot, selection.pilot.kind
    if kind == "auto" and settings.projections:
        kind = "projections"
    has_volume = selection.series is not None or any(each.cone_beam for each in catalog.series)
    if kind == "volume" or (kind == "auto" and has_volume):
        return None
    found = None
    if kind != "localizers":
        names = [settings.projections or "", settings.air or ""]
        by_file = any(
            file.name.endswith(name) for file in catalog.image_files for name in names if name
        )
        found = (None if by_file else _rt_images(catalog, selection)) or _stack(catalog, selection)
    if found is None and kind != "projections":
        found = _localizers(catalog, selection, wanted=kind == "localizers")
    if found is None and kind != "auto":
        held = ", ".join(f"{count} × {name}" for name, count in catalog.contents().items())
        raise InputError(
            "NO_PILOT", f"The inputs hold no {kind}; they hold {held}. See docs/pilots.md."
        )
    return found


def unused_localizers(catalog: Catalog, selection: Selection) -> list[str]:
    """The warning for when a volume is the pilot, and no date shows that they came before it."""
    dated = all(map(localizers.taken, catalog.localizers)) and all(s.taken for s in catalog.series)
    if dated or not catalog.localizers or selection.series or selection.pilot.kind != "auto":
        return []
    return [
        CodedWarning(
            "LOCALIZERS_UNUSED",
            "The localizers were taken to belong to the CT, and were not used. If they are today's "
            "pilot, give --pilot-set kind=localizers.",
        )
    ]


def _rt_images(catalog: Catalog, selection: Selection) -> RawPilot | None:
    settings, series = selection.pilot, rt_images.image_series(catalog)
    scan = rt_images.choose_projections(series, settings) if series else None
    if scan is None:
        return None

    def read(position: str, placeable: bool, progress: Progress) -> Case:
        fallback_mm, first = _ORIGIN if placeable else None, part(progress, 0, 0.5)
        found = rt_images.read_rt_images(scan, series, settings, position, fallback_mm, first)
        return reconstructed(found, settings, part(progress, 0.5, 1))

    with reading(scan.files[0].name):
        return RawPilot(scan.files, read, not (settings.isocenter_mm or has_isocenter(scan.frames)))


def _stack(catalog: Catalog, selection: Selection) -> RawPilot | None:
    settings, described = selection.pilot, rtk.geometry_files(catalog)
    if not described:
        xml = any(source.name.lower().endswith(".xml") for source in catalog.not_dicom)
        meant = settings.kind == "projections" or settings.projections or settings.pixels
        if catalog.image_files and (meant or (xml and not catalog.series)):
            raise InputError(
                "PILOT_GEOMETRY_MISSING",
                "A stack of projections needs its geometry. Add the XML file that RTK writes, "
                "whose root is RTKThreeDCircularGeometry.",
            )
        return None

    def read(position: str, placeable: bool, progress: Progress) -> Case:
        if not (settings.isocenter_mm or placeable):
            what = "which point of the patient was at the isocentre, and no planning CT shows it"
            raise missing("PILOT_GEOMETRY_MISSING", {what: "isocenter_mm=X,Y,Z"})
        isocenter_mm = settings.isocenter_mm or _ORIGIN
        found = rtk.read_stack(catalog, settings, isocenter_mm, position, part(progress, 0, 0.3))
        return reconstructed(found, settings, part(progress, 0.3, 1))

    patient = _planned_patient(catalog, selection)
    file = DicomFile(described[0], Dataset(), Kind.OTHER, "", described[0].name, patient)
    return RawPilot([file], read, settings.isocenter_mm is None)


def _planned_patient(catalog: Catalog, selection: Selection) -> Patient:
    """A stack names nobody, so it takes the patient and the frame of the files beside it."""
    if selection.planning_series is not None:
        name = selection.planning_series
        return named(name, catalog.series, "series", "--planning-series").patient
    frames = {each.frame_uid for each in catalog.series}
    for item in sorted(catalog.structure_sets, key=lambda each: frames.isdisjoint(each.frame_uids)):
        drawn_on = [each for each in catalog.series if each.frame_uid in item.frame_uids]
        patient = drawn_on[0].patient if drawn_on else item.patient
        return replace(patient, frame_of_reference_uid=item.frame_uids[0])
    return catalog.series[0].patient if catalog.series else Patient()


def _localizers(catalog: Catalog, selection: Selection, wanted: bool) -> RawPilot | None:
    files = localizers.latest_localizers(catalog.localizers)
    if not files:
        return None
    # A CT is often exported with the localizers that it was planned on, which add nothing to it.
    frame_uid, moment = files[0].patient.frame_of_reference_uid, localizers.taken(files[0])
    superseded = any(
        moment <= each.taken if moment and each.taken else frame_uid == each.frame_uid
        for each in catalog.series
    )
    if superseded and not wanted:
        return None
    return RawPilot(
        files, lambda position, _, __: localizers.read_localizers(files, selection.pilot, position)
    )
