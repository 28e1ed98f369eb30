"""The second step of intake: choose the pilot, and the objects that belong to it."""

from dataclasses import dataclass, field

from ffmservice.core.errors import InputError
from ffmservice.core.warnings import CodedWarning
from ffmservice.intake.catalog import Catalog
from ffmservice.intake.dicom.files import DicomFile, Kind
from ffmservice.intake.dicom.rtplan import RtPlan
from ffmservice.intake.dicom.series import Series
from ffmservice.intake.dicom.structure_sets import StructureSet
from ffmservice.intake.links import Links, deformable_refused
from ffmservice.intake.listing import ambiguous, named
from ffmservice.intake.patients import check_patients, same_patient
from ffmservice.intake.selection import Selection

_NEEDED_WHOLE = (Kind.CT, Kind.STRUCTURE_SET, Kind.SEGMENTATION, Kind.PLAN, Kind.REGISTRATION)


@dataclass(eq=False)
class Choice:
    """The objects that a case is made of, besides the pilot's own pixels."""

    pilot_file: DicomFile
    """One of the pilot's files, which names the patient and the frame of reference."""
    links: Links
    pilot: Series | None
    """None for projections and localizers."""
    planning: Series | None = None
    """The CT that the structures were drawn on, if that is not the pilot."""
    structure_sets: list[StructureSet] = field(default_factory=list)
    """In order of precedence."""
    plans: list[tuple[RtPlan, str]] = field(default_factory=list)
    """Each with its frame of reference."""
    warnings: list[str] = field(default_factory=list)

    @property
    def planning_frame_uid(self) -> str:
        if self.planning:
            return self.planning.frame_uid
        frames = (uid for item in self.structure_sets for uid in item.frame_uids)
        return next(filter(self.links.reaches, frames), self.links.frame_uid)


def check_damage(catalog: Catalog) -> list[str]:
    """Refuse a damaged file that a plan may need, and warn of any other."""
    for file in catalog.damaged:
        if file.kind in _NEEDED_WHOLE:
            raise file.error
    return [file.warning for file in catalog.damaged]


def choose_pilot(catalog: Catalog, selection: Selection) -> Series:
    """The series that the user names, else today's scan, else the one that has structures."""
    if selection.series is not None:
        return _plannable(named(selection.series, catalog.series, "series", "--series"))
    if not catalog.series:
        for image in catalog.images.others:
            if image.fault:
                raise image.fault
        found = ", ".join(f"{count} × {kind}" for kind, count in catalog.contents().items())
        remedy = "Add the CT or CBCT images, as DICOM, NIfTI, NRRD or MetaImage."
        if catalog.archives:
            remedy = f"Unpack {catalog.archives[0].name} first: of archives, only zips are read."
        raise InputError(
            "NO_CT", f"The inputs hold no CT series; they hold {found or 'no files'}. {remedy}"
        )
    try:
        files = [series.first.file for series in catalog.series]
        check_patients(files, selection.allow_different_patients)
    except InputError as error:
        cause = "Or plan one of the series"
        way_out = ambiguous(cause, catalog.series, catalog.series, "series", "--series")
        raise InputError(error.reason, f"{error.message} {way_out.message}") from error
    candidates = [series for series in catalog.series if len(series.places) > 1] or catalog.series
    planning = _named_planning(catalog, selection)
    drawn_on = {planning} if planning else _drawn_on(catalog, selection)
    candidates = [series for series in candidates if series is not planning] or candidates
    candidates = (
        [series for series in candidates if series.cone_beam]
        or [series for series in candidates if _registered_later(catalog, series, drawn_on)]
        or [series for series in candidates if series in drawn_on]
        or candidates
    )
    if selection.pilot.align == "always":  # a later scan is then today's, registered or not
        others = [series for series in catalog.series if series not in drawn_on]
        later = [series for series in others if len(series.places) > 1]
        candidates = later if later and drawn_on.issuperset(candidates) else candidates
    if len(candidates) > 1:
        cause = f"The inputs hold {len(candidates)} CT series that could be the pilot"
        raise ambiguous(cause, candidates, catalog.series, "series", "--series")
    return _plannable(candidates[0])


def choose_companions(
    catalog: Catalog,
    selection: Selection,
    pilot_files: list[DicomFile],
    pilot: Series | None,
    unregistered: bool = False,
) -> Choice:
    """What belongs to the pilot in `pilot_files`. `pilot` is None if they are not a CT series.

    With `unregistered`, the planning CT needs no link to the pilot: the images will give one.
    """
    patient = pilot_files[0].patient
    # Anonymisers drop the images' frame of reference; a structure set drawn on them still has it.
    stated = (
        i.frame_uids[0] for i in catalog.structure_sets if pilot and pilot.uid in i.series_uids
    )
    frame_uid = patient.frame_of_reference_uid or next(stated, "")
    links = Links(catalog, frame_uid, selection.registration)
    if unregistered:
        links.assume({series.frame_uid for series in catalog.series})
    choice = Choice(pilot_files[0], links, pilot)
    wanted = _named_structure_sets(catalog, selection)
    offered = wanted or [
        item
        for item in catalog.structure_sets
        # Once a series is named, other patients' files that merely lie beside it are no matter.
        if selection.series is None
        or same_patient(item.patient, patient)
        or _is_linked(item, choice.links)
    ]
    allow = selection.allow_different_patients
    choice.warnings += check_patients([*pilot_files, *(item.file for item in offered)], allow)
    choice.planning = _named_planning(catalog, selection)
    sound = offered if wanted else _without_strays(catalog, offered, links)
    choice.structure_sets = wanted or [
        item
        for group in _fitting_structure_sets(catalog, sound, pilot, choice)
        for item in _one_rtstruct(catalog, group, _planned_on(catalog, selection), links)
    ]
    for item in choice.structure_sets:
        if not _is_linked(item, choice.links):
            error = choice.links.unlinked(item.frame_uids[0], item.title)
            if wanted or not any(_is_linked(other, links) for other in offered):
                raise error
            remedy = "Or do without it, and name the structure sets to use with --structure-set."
            raise InputError(error.reason, f"{error.message} {remedy}")
    choice.warnings += (
        CodedWarning(
            "STRUCTURE_SET_UNUSED",
            f"{item.title} ({item.file.name}) was not used: nothing ties its frame of reference "
            "to the pilot's. --structure-set chooses.",
        )
        for item in offered
        if not _is_linked(item, links)
    )
    linked = [item for item in offered if _is_linked(item, links)]
    if unused := [item for item in linked if item not in choice.structure_sets]:
        titles = ", ".join(item.title for item in unused)
        choice.warnings.append(
            CodedWarning(
                "STRUCTURE_SET_UNUSED",
                f"Not used, as the references lead elsewhere: {titles}. --structure-set chooses.",
            )
        )
    choice.planning = choice.planning or _find_planning(catalog, pilot, choice)
    if choice.planning is pilot:
        choice.planning = None
    if unregistered:
        links.assume({choice.planning.frame_uid} if choice.planning else set())
    choice.plans = _choose_plans(catalog, selection, choice)

    if choice.planning:
        choice.links.transform(choice.planning.frame_uid, choice.planning.title)
    used = [*(choice.planning.files if choice.planning else ()), *(p.file for p, _ in choice.plans)]
    choice.warnings += check_patients([*pilot_files, *used], allow)
    _check_registrations(catalog, choice)
    return choice


def _plannable(series: Series) -> Series:
    if len(series.places) < 2:
        cause = "has only one slice, which is not a volume. Give the whole series"
        if series.images_left_out:
            cause = (
                f"has {series.images_left_out + 1} images, but no two share their size, direction "
                "and frame of reference. Export it again; an anonymiser must keep equal UIDs equal"
            )
        raise InputError("TOO_FEW_SLICES", f"{series.title} {cause}.")
    return series


def _named_planning(catalog: Catalog, selection: Selection) -> Series | None:
    if selection.planning_series is None:
        return None
    return named(selection.planning_series, catalog.series, "series", "--planning-series")


def _named_structure_sets(catalog: Catalog, selection: Selection) -> list[StructureSet]:
    found = (
        named(name, catalog.structure_sets, "structure set", "--structure-set")
        for name in selection.structure_sets
    )
    return list(dict.fromkeys(found))


def _planned_on(catalog: Catalog, selection: Selection) -> set[str]:
    """The UIDs of the structure sets that the RT plans refer to."""
    plans = catalog.plans
    if selection.rt_plan is not None:
        plans = [named(selection.rt_plan, plans, "RT plan", "--rt-plan")]
    return {uid for plan in plans for uid in plan.structure_set_uids}


def _drawn_on(catalog: Catalog, selection: Selection) -> set[Series]:
    """The series that the most telling structure sets refer to: by UID, else by their frame."""
    planned_on = _planned_on(catalog, selection)
    sets = (
        _named_structure_sets(catalog, selection)
        or [item for item in catalog.structure_sets if item.uid in planned_on]
        or catalog.structure_sets
    )
    return {s for s in catalog.series if any(s.uid in item.series_uids for item in sets)} or {
        s for s in catalog.series if any(s.frame_uid in item.frame_uids for item in sets)
    }


def _registered_later(catalog: Catalog, series: Series, drawn_on: set[Series]) -> bool:
    """Whether `series` is a newer scan that was registered to the one with the structures."""
    return series not in drawn_on and any(
        series.frame_uid != earlier.frame_uid
        and {series.frame_uid, earlier.frame_uid} <= item.to_own_frame.keys()
        and not "" < series.taken < earlier.taken
        for earlier in drawn_on
        for item in catalog.registrations
    )


def _is_linked(item: StructureSet, links: Links) -> bool:
    return any(map(links.reaches, item.frame_uids))


def _without_strays(
    catalog: Catalog, offered: list[StructureSet], links: Links
) -> list[StructureSet]:
    """Leave out those whose frame is not that of the images they name, if a sound one remains."""

    def is_stray(item: StructureSet) -> bool:
        series = catalog.series_of(item)
        return bool(series and series.frame_uid not in item.frame_uids)

    kept = [item for item in offered if _is_linked(item, links) or not is_stray(item)]
    return kept if any(_is_linked(item, links) for item in kept) else offered


def _fitting_structure_sets(
    catalog: Catalog, offered: list[StructureSet], pilot: Series | None, choice: Choice
) -> tuple[list[StructureSet], list[StructureSet]]:
    """Those that are carried onto the pilot from other images, and the pilot's own."""
    own = [item for item in offered if pilot and pilot.uid in item.series_uids]
    others = [item for item in offered if item not in own]
    if choice.planning:
        others = [
            item
            for item in others
            if choice.planning.uid in item.series_uids or not catalog.series_of(item)
        ]
    elif pilot and not pilot.cone_beam and own:
        # A CT with its own structures is the planning CT, unless others are registered onto it.
        others = [
            item
            for item in others
            if _is_linked(item, choice.links)
            and (
                choice.links.frame_uid not in item.frame_uids
                or (item.file.kind is Kind.SEGMENTATION and not catalog.series_of(item))
                or all(mine.file.kind is Kind.SEGMENTATION for mine in own)
            )
        ]
    else:
        others = [item for item in others if not _on_cone_beam(catalog, item)] or others
    return [item for item in others if _is_linked(item, choice.links)] or others, own


def _on_cone_beam(catalog: Catalog, item: StructureSet) -> bool:
    series = catalog.series_of(item)
    return bool(series and series.cone_beam)


def _one_rtstruct(
    catalog: Catalog, sets: list[StructureSet], planned_on: set[str], links: Links
) -> list[StructureSet]:
    """Rival RTSTRUCTs are versions of one anatomy; segmentations add to each other."""
    rivals = [item for item in sets if item.file.kind is Kind.STRUCTURE_SET]
    segmentations = [item for item in sets if item not in rivals]
    rivals = [item for item in rivals if item.uid in planned_on] or rivals
    if len(rivals) > 1 and _is_linked(rivals[0], links):
        cause = f"{len(rivals)} structure sets fit the pilot"
        raise ambiguous(cause, rivals, catalog.structure_sets, "structure set", "--structure-set")
    return [*rivals, *segmentations]


def _find_planning(catalog: Catalog, pilot: Series | None, choice: Choice) -> Series | None:
    for item in choice.structure_sets:
        if (series := catalog.series_of(item)) and series is not pilot:
            return None if pilot and pilot.uid == series.uid else series
    if pilot and not pilot.cone_beam and choice.planning_frame_uid == choice.links.frame_uid:
        return None
    others = [
        series
        for series in catalog.series
        if series is not pilot
        and not series.cone_beam
        and len(series.places) > 1
        and choice.links.reaches(series.frame_uid)
    ]
    return others[0] if len(others) == 1 else None


def _choose_plans(
    catalog: Catalog, selection: Selection, choice: Choice
) -> list[tuple[RtPlan, str]]:
    if selection.rt_plan is not None:
        plan = named(selection.rt_plan, catalog.plans, "RT plan", "--rt-plan")
        frame_uid = _frame_of_plan(catalog, plan)
        return [(plan, choice.planning_frame_uid if frame_uid is None else frame_uid)]
    plans = [
        plan
        for plan in catalog.plans
        if selection.series is None or same_patient(plan.patient, choice.pilot_file.patient)
    ]
    if plans and not selection.allow_different_patients:
        check_patients([choice.pilot_file, *(plan.file for plan in plans)], allow_different=False)
    uids = {item.uid for item in choice.structure_sets}
    chosen = []
    for plan in [plan for plan in plans if plan.structure_set_uids & uids] or plans:
        frame_uid = _frame_of_plan(catalog, plan)
        if frame_uid is not None and choice.links.reaches(frame_uid):
            chosen.append((plan, frame_uid))
        else:
            choice.warnings.append(
                CodedWarning(
                    "RT_PLAN_UNUSED",
                    f"The isocentre of {plan.title} was not used: nothing ties its frame of "
                    "reference to the pilot's.",
                )
            )
    return chosen


def _frame_of_plan(catalog: Catalog, plan: RtPlan) -> str | None:
    frames = (
        item.frame_uids[0] for item in catalog.structure_sets if item.uid in plan.structure_set_uids
    )
    return plan.patient.frame_of_reference_uid or next(frames, None)


def _check_registrations(catalog: Catalog, choice: Choice) -> None:
    """A registration that cannot be applied is never passed over in silence."""
    shares_frame = choice.planning_frame_uid == choice.links.frame_uid
    for item in catalog.registrations:
        if item.deformable:
            if (
                choice.planning
                and shares_frame
                and item.to_own_frame.keys() <= {choice.links.frame_uid}
            ):
                raise deformable_refused(item)
            choice.warnings.append(
                CodedWarning(
                    "REGISTRATION_UNUSED",
                    f"{item.title} was not applied: deformable REG is not supported.",
                )
            )
        elif item.moves_within_frame and choice.links.frame_uid in item.to_own_frame:
            choice.warnings.append(
                CodedWarning(
                    "REGISTRATION_UNUSED",
                    f"{item.title} moves images within one frame of reference. That was not "
                    "applied: images that share a frame of reference are taken to be aligned.",
                )
            )
