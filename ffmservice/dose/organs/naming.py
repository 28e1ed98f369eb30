"""Which tissue a structure stands for, judged by its name and its DICOM type."""

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from types import MappingProxyType
from typing import Literal

from ffmservice.core.errors import unknown_choice
from ffmservice.dose.organs import vocabulary as known
from ffmservice.dose.organs.grammar import (
    SIDES,
    Reading,
    Side,
    names_outline,
    parse_name,
    side_of,
)
from ffmservice.dose.organs.terms import TERMS
from ffmservice.dose.organs.tissues import TISSUES, WHOLE_PARTS, spoken
from ffmservice.dose.organs.words import LONGEST_NAME, split_words
from ffmservice.geometry.case import Structure

NO_TISSUE = "none"

Kind = Literal["organ", "outline", "equipment", "other"]

_NAMESAKE = "named after an organ, but not its tissue"
_TARGET_ROLES = {"PTV", "CTV", "GTV", "ITV", "TREATED_VOLUME", "IRRAD_VOLUME"}
_EQUIPMENT_ROLES = {"SUPPORT", "FIXATION", "BOLUS"}
_PLANNING_ROLES = {"CONTROL", "DOSE_REGION"}
_TREATED_WHOLE = {"prostate", "breasts", "uterus", "bladder", "brain"}
_NUMBERED_METASTASIS = re.compile(r"(?i)bm[ _-]?\d+")
"""In radiosurgery, BM is a brain metastasis and not bone marrow."""


@dataclass(frozen=True)
class Assignment:
    """The tissue of the structure with this name, and why."""

    structure: str
    tissue: str | None
    reason: str
    kind: Kind = "other"
    part: str = ""
    """Which part of the tissue it holds, such as "rectum" or "other"; empty for all of it."""
    side: Side = "both"
    by_user: bool = False
    """The user has chosen it, so no check may change it."""
    in_doubt: bool = False
    """It was left out for a word that is not known, and may yet be the organ that it names."""


def assign_tissues(
    structures: Sequence[Structure], overrides: Mapping[str, str] = MappingProxyType({})
) -> list[Assignment]:
    """One assignment for each structure, in order, by its name and type alone.

    `overrides` maps names to tissues or "none". An unknown name or tissue in it is an InputError.
    """
    names = [structure.name for structure in structures]
    chosen = {}
    for name, tissue in overrides.items():
        found = find_name(name, names)
        if found is None:
            raise unknown_choice("structure", name, names)
        chosen[found] = _tissue_id(tissue)
    return [
        _overridden(match, chosen[match.structure]) if match.structure in chosen else match
        for match in map(_assign, structures)
    ]


def find_name(name: str, choices: Iterable[str]) -> str | None:
    """The choice that is `name`, or else the only one that differs just in case and spacing."""
    distinct = set(choices)
    if name in distinct:
        return name
    alike = [choice for choice in distinct if _loose(choice) == _loose(name)]
    return alike[0] if len(alike) == 1 else None


def _loose(name: str) -> list[str]:
    return unicodedata.normalize("NFKC", name).casefold().split()


def _tissue_id(text: str) -> str | None:
    words = split_words(text)
    joined = "_".join(words)
    if joined == NO_TISSUE:
        return None
    if joined in TISSUES:
        return joined
    for term in TERMS:
        if not term.part and frozenset(words) in term.phrases:
            return term.tissue
    raise unknown_choice("tissue", text, [*TISSUES, NO_TISSUE])


def _overridden(match: Assignment, tissue: str | None) -> Assignment:
    if tissue is None:
        return Assignment(match.structure, None, "left out by the user", by_user=True)
    if tissue == match.tissue:
        return replace(match, reason="set by the user", by_user=True)
    # "Rectum AM" set to the colon is still only the rectum.
    name = parse_name(match.structure)
    part = name.organ.part if name.organ and name.organ.tissue == tissue else ""
    side = side_of(name.words, tissue)
    return Assignment(match.structure, tissue, "set by the user", "organ", part, side, by_user=True)


def _assign(structure: Structure) -> Assignment:
    role = structure.role.upper()

    def no_tissue(reason: str, kind: Kind = "other") -> Assignment:
        return Assignment(structure.name, None, reason, kind)

    if structure.coverage is None and structure.points_mm:
        return no_tissue("a point")
    if role == "EXTERNAL":
        return no_tissue("the body's outline", "outline")
    # TG-263 puts free text after a caret.
    text, _, remark = structure.name[:LONGEST_NAME].partition("^")
    name = parse_name(text)
    words, organ = name.words, name.organ
    remarked = words.union(split_words(remark))
    if words & known.TARGET:
        return no_tissue("a target")
    if role in _EQUIPMENT_ROLES or (words & known.EQUIPMENT and not organ):
        return no_tissue("equipment", "equipment")
    if remarked & known.LESION or _NUMBERED_METASTASIS.fullmatch(text):
        return no_tissue("a lesion")
    if words & known.PLANNING or role in _PLANNING_ROLES or re.search(r"^_|\+\s*\d", text):
        return no_tissue("a planning aid")
    if role in _TARGET_ROLES and not (organ and organ.tissue in _TREATED_WHOLE):
        return no_tissue("a target")
    if names_outline(words) and not name.subtracts:
        return no_tissue("the body's outline", "outline")
    # Converters put "mask_" before every name. Elsewhere in DICOM it holds the patient still.
    is_converted = structure.from_mask_file or (organ and text.casefold().startswith("mask_"))
    if "mask" in words and not is_converted:
        return no_tissue(_NAMESAKE) if organ else no_tissue("equipment", "equipment")
    if organ is None:
        return no_tissue("matches no ICRP 103 tissue")
    if role == "MARKER" or remarked & (known.NOT_TISSUE - {"contrast"} | known.EQUIPMENT):
        return no_tissue(_NAMESAKE)
    if len(structure.name) > LONGEST_NAME and not remark:
        return no_tissue(f"its name is longer than {LONGEST_NAME} characters")
    if organ.unexplained:
        return _unexplained(structure.name, organ)
    reason = "by name" if organ.part in WHOLE_PARTS else "by name, as a part of it"
    return Assignment(structure.name, organ.tissue, reason, "organ", organ.part, organ.side)


def _unexplained(name: str, organ: Reading) -> Assignment:
    words = ", ".join(map(repr, dict.fromkeys(organ.unexplained)))
    if SIDES.issuperset(organ.unexplained):
        reason = f"names the {spoken(organ.tissue)}, which has no side, with {words}"
    else:
        reason = f"names the {spoken(organ.tissue)}, but leaves {words} unexplained"
    return Assignment(name, None, reason, in_doubt=not TISSUES[organ.tissue].distributed)
