"""Which tissue a structure stands for, judged by its name and its DICOM type."""

import functools
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from types import MappingProxyType
from typing import Literal

from ffmservice.core.errors import unknown_choice
from ffmservice.dose.organs import vocabulary as known
from ffmservice.dose.organs.tissues import TISSUES
from ffmservice.geometry.case import Structure

NO_TISSUE = "none"

Side = Literal["left", "right", "one", "both"]
Kind = Literal["organ", "outline", "equipment", "other"]

_TARGET_ROLES = {"PTV", "CTV", "GTV", "ITV", "TREATED_VOLUME", "IRRAD_VOLUME"}
_EQUIPMENT_ROLES = {"SUPPORT", "FIXATION", "BOLUS"}
_PLANNING_ROLES = {"CONTROL", "DOSE_REGION"}
_TREATED_WHOLE = {"prostate", "breasts", "uterus", "bladder", "brain"}
_LONGEST_NAME = 200
_LIGATURES = str.maketrans({"œ": "oe", "æ": "ae", "ø": "o"})
_VOCABULARY = frozenset(
    word
    for phrases in (
        known.LEFT | known.RIGHT | known.ONE_SIDE | known.BOTH_SIDES | known.FILLER | known.PARTIAL,
        known.MINUS | known.TARGET | known.PLANNING | known.OUTLINE | known.EQUIPMENT,
        known.NOT_TISSUE,
        *(phrases for *_, phrases in known.ORGANS),
    )
    for phrase in phrases
    for word in phrase.split("+")
)
# Other short words would turn up inside unrelated ones.
_PIECES = {word for word in _VOCABULARY if len(word) > 2} | {"l", "r", "lt", "rt", "sm", "z"}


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


def assign_tissues(
    structures: Sequence[Structure], overrides: Mapping[str, str] = MappingProxyType({})
) -> list[Assignment]:
    """One assignment for each structure, in order. `overrides` maps names to tissues or "none"."""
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
    words = _split(text)
    joined = "_".join(words)
    if joined == NO_TISSUE:
        return None
    if joined in TISSUES:
        return joined
    for tissue, part, phrases in known.ORGANS:
        if not part and any(set(words) == set(phrase.split("+")) for phrase in phrases):
            return tissue
    raise unknown_choice("tissue", text, [*TISSUES, NO_TISSUE])


def _overridden(match: Assignment, tissue: str | None) -> Assignment:
    if tissue is None:
        return Assignment(match.structure, None, "left out by the user")
    if tissue == match.tissue:
        return replace(match, reason="set by the user")
    side = _side(set(_split(match.structure)), tissue)
    return Assignment(match.structure, tissue, "set by the user", "organ", side=side)


def _assign(structure: Structure) -> Assignment:
    name, role = structure.name, structure.role.upper()

    def no_tissue(reason: str, kind: Kind = "other") -> Assignment:
        return Assignment(name, None, reason, kind)

    if structure.coverage is None and structure.points_mm:
        return no_tissue("a point")
    text = name[:_LONGEST_NAME].partition("^")[0]  # TG-263 puts free text after a caret
    kept, subtracted = _without_subtraction(text)
    words = set(kept)
    organ = next((row for row in known.ORGANS if _has(words, row[2])), None)
    if role == "EXTERNAL":
        return no_tissue("the body's outline", "outline")
    if words & known.TARGET:
        return no_tissue("a target")
    if role in _EQUIPMENT_ROLES or (words & known.EQUIPMENT and not organ):
        return no_tissue("equipment", "equipment")
    if words & known.PLANNING or role in _PLANNING_ROLES or re.search(r"^_|\+\s*\d", text):
        return no_tissue("a planning aid")
    if role in _TARGET_ROLES and not (organ and organ[0] in _TREATED_WHOLE):
        return no_tissue("a target")
    if organ is None:
        rest = words - set("+".join(known.OUTLINE).split("+")) - {"contour"}
        if _has(words, known.OUTLINE) and not subtracted and all(map(str.isdigit, rest)):
            return no_tissue("the body's outline", "outline")
        return no_tissue("matches no ICRP 103 tissue")
    tissue, part, _ = organ
    if words & (known.NOT_TISSUE | known.EQUIPMENT):
        return no_tissue("named after an organ, but not its tissue")
    if part in ("", "testes", "ovaries") and ("~" in text or words & known.PARTIAL):
        part = "other"
    reason = "by name, as a part of it" if part and tissue != "gonads" else "by name"
    return Assignment(name, tissue, reason, "organ", part, _side(words, tissue))


def _without_subtraction(text: str) -> tuple[list[str], bool]:
    """The words before "-GTV" or "minus PTV", and whether anything was subtracted."""
    first, *others = re.split(r"[-−–]", text)
    words = _split(first)
    for other in map(_split, others):
        if words and other and other[0] in known.TARGET and "tv" in other[0]:
            return words, True
        if _has(set(words), known.OUTLINE) and other and not other[0].isdigit():
            return words, True
        words += other
    for index, word in enumerate(words[1:-1], start=1):
        if word in known.MINUS and set(words[index + 1 :]) & known.TARGET:
            return words[:index], True
    return words, False


def _side(words: set[str], tissue: str) -> Side:
    if not TISSUES[tissue].paired or words & known.BOTH_SIDES:
        return "both"
    left, right = bool(words & known.LEFT), bool(words & known.RIGHT)
    if left != right:
        return "left" if left else "right"
    return "one" if words & known.ONE_SIDE else "both"


def _has(words: set[str], phrases: Iterable[str]) -> bool:
    return any(words.issuperset(phrase.split("+")) for phrase in phrases)


def _split(text: str) -> list[str]:
    """Lower-case words without accents; "LtLung", "LTLUNG" and "lt_lung" are alike."""
    letters = unicodedata.normalize("NFKD", text[:_LONGEST_NAME])
    plain = "".join(letter for letter in letters if not unicodedata.combining(letter))
    words: list[str] = []
    for run in re.findall(r"[^\W\d_]+|\d+", plain):
        humps = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", " ", run).split()
        words += _segment(_fold(run)) or [
            word for hump in map(_fold, humps) for word in _segment(hump) or (hump,)
        ]
    return words


def _fold(text: str) -> str:
    return text.casefold().translate(_LIGATURES)


def _segment(run: str) -> tuple[str, ...]:
    """The fewest known words that spell `run`, or none."""
    return (run,) if run in _VOCABULARY else _pieces(run)


@functools.lru_cache(maxsize=4096)
def _pieces(run: str) -> tuple[str, ...]:
    if run in _PIECES:
        return (run,)
    splits = [
        (run[:at], *rest)
        for at in range(len(run) - 1, 0, -1)
        if run[:at] in _PIECES and (rest := _pieces(run[at:]))
    ]
    return min(splits, key=len, default=())
