"""Keeping different patients apart."""

import itertools
import re
import unicodedata
from collections.abc import Iterable

from ffmservice.core.errors import InputError
from ffmservice.core.warnings import CodedWarning
from ffmservice.geometry.case import Patient
from ffmservice.intake.dicom.files import DicomFile


def same_patient(one: Patient, other: Patient) -> bool:
    """Whether nothing that both state differs. A name may gain or lose a part."""
    names = _name_parts(one.name), _name_parts(other.name)
    return (
        _agree(one.id, other.id)
        and _agree(one.birth_date, other.birth_date)
        and (names[0] <= names[1] or names[1] <= names[0])
    )


def check_patients(files: Iterable[DicomFile], allow_different: bool) -> list[str]:
    """Refuse files of different patients, or warn of them if that is allowed."""
    distinct: dict[tuple[str, str, str], DicomFile] = {}
    for file in files:
        distinct.setdefault((file.patient.id, file.patient.name, file.patient.birth_date), file)
    for one, other in itertools.combinations(distinct.values(), 2):
        if same_patient(one.patient, other.patient):
            continue
        if allow_different:
            return [
                CodedWarning(
                    "DIFFERENT_PATIENTS_ALLOWED",
                    f"{one.title} and {other.title} are of different patients, as was allowed.",
                )
            ]
        raise InputError(
            "DIFFERENT_PATIENTS",
            f"The inputs are of different patients: {_who(one)}, but {_who(other)}. Give one "
            "patient's files. If they are one person, add --allow-different-patients; the files "
            "must still share a frame of reference or a registration.",
        )
    return []


def _agree(one: str, other: str) -> bool:
    return not one or not other or one.casefold() == other.casefold()


def _name_parts(name: str) -> set[str]:
    letters = unicodedata.normalize("NFKD", name.casefold())
    unaccented = "".join(letter for letter in letters if not unicodedata.combining(letter))
    return set(re.findall(r"[^\W_]+", unaccented))


def _who(file: DicomFile) -> str:
    patient = file.patient
    born = f", born {patient.birth_date}" if patient.birth_date else ""
    return f"{file.name} has patient ID {patient.id!r} ({patient.name!r}{born})"
