"""The ROI of a case whose route names none."""

import re
from collections.abc import Sequence

from pydicom.dataset import Dataset

from ffmservice.core.errors import InputError
from ffmservice.intake.dicom.values import items, number, text

_KINDS = ("PTV", "ITV", "CTV", "GTV")
"""The widest first: a scan that shows it also shows those inside."""
_HELPERS = ("AVOIDANCE", "CONTROL", "DOSE_REGION")
_REMEDY = "Export the case with one target, or send it to a route whose options give roi."


def find_target(structure_set: Dataset, plans: Sequence[Dataset]) -> str:
    """The name of the RT plans' one target, or else of the structure set's.

    Raises:
        InputError: TARGET_MISSING or TARGET_AMBIGUOUS.
    """
    drawn = {
        number(roi, "ReferencedROINumber", -1)
        for roi in items(structure_set, "ROIContourSequence")
        if any(text(it, "ContourGeometricType") != "POINT" for it in items(roi, "ContourSequence"))
    }
    names = {
        key: text(roi, "ROIName")
        for roi in items(structure_set, "StructureSetROISequence")
        if (key := number(roi, "ROINumber", -1)) in drawn
    }
    roles = {
        number(seen, "ReferencedROINumber", -1): text(seen, "RTROIInterpretedType").upper()
        for seen in items(structure_set, "RTROIObservationsSequence")
    }
    aims = [
        aim
        for plan in plans
        for aim in items(plan, "DoseReferenceSequence")
        if text(aim, "DoseReferenceType").upper() == "TARGET"
    ]
    numbers = {number(aim, "ReferencedROINumber", -1) for aim in aims}
    described = {text(aim, "DoseReferenceDescription").casefold() for aim in aims} - {""}
    rules = [
        [name for key, name in names.items() if key in numbers],
        [name for name in names.values() if name.casefold() in described],
    ]
    for kind in _KINDS:
        rules.append([name for key, name in names.items() if roles.get(key) == kind])
        # Some planning systems call every structure an organ.
        named = [key for key, name in names.items() if re.match(rf"[\W\d_]*{kind}", name, re.I)]
        rules.append([names[key] for key in named if roles.get(key) not in _HELPERS])
    found = next(filter(None, rules), [])
    if len(found) > 1:
        raise InputError(
            "TARGET_AMBIGUOUS", f"The case has several targets: {_listed(found)}. {_REMEDY}"
        )
    if not found:
        have = f"Its structures are {_listed(list(names.values()))}." if names else "It is empty."
        raise InputError(
            "TARGET_MISSING", f"The structure set has no PTV, ITV, CTV or GTV. {have} {_REMEDY}"
        )
    return found[0]


def _listed(names: list[str], most: int = 12) -> str:
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(map(repr, names[:most])) + more
