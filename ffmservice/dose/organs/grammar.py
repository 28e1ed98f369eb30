"""The grammar of an organ's name: one organ, and any side, part and known qualifiers."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from ffmservice.dose.organs import vocabulary as known
from ffmservice.dose.organs.terms import TERMS, Term
from ffmservice.dose.organs.tissues import TISSUES, WHOLE_PARTS
from ffmservice.dose.organs.words import split_words

Side = Literal["left", "right", "one", "both"]

SIDES = known.LEFT | known.RIGHT | known.ONE_SIDE
_ALWAYS = known.QUALIFIERS | known.BOTH_SIDES | known.POSITIONS
_REMARKS = re.compile(
    r"(?<![^\W_])(?:(?i:by|dr)[ ._]+[A-Z]{2,3}|v[1-4]|[34][dD](?:CT)?)(?![^\W_])|(?<=SV)'s"
)
"""Whose work it is, its version, and "4D": their letters would be taken for words."""
_PARTIAL = re.compile(r"~|(?i:seg)[ _.]*\d")
"""TG-263's mark of a partial contour, and a numbered segment."""


@dataclass(frozen=True)
class Reading:
    """The organ that explains most of a name. It is a match only if no word is left."""

    tissue: str
    part: str
    side: Side
    unexplained: tuple[str, ...]


@dataclass(frozen=True)
class Name:
    """A name's words up to any subtraction, and the organ among them."""

    words: frozenset[str]
    subtracts: bool
    organ: Reading | None


def parse_name(text: str) -> Name:
    """Read a name, without TG-263's free text. "Lungs-GTV" and "Liver-Gallbladder" subtract."""
    words, taken = _subtraction(_REMARKS.sub(" ", text))
    united = bool(re.search("[+&]", text) or known.JOINING.intersection(words))
    rest = _matched(taken)
    own = _matched(words)
    partial = bool(_PARTIAL.search(text)) or bool(rest and own and rest.tissue == own.tissue)
    return Name(frozenset(words), bool(taken), _read(words, united, partial))


def side_of(words: frozenset[str], tissue: str) -> Side:
    """Which of a pair the words name; "both" for a tissue that is no pair."""
    if not TISSUES[tissue].paired:
        return "both"
    stated = words & (known.LEFT | known.RIGHT)
    stated = stated - known.DOUBTFUL_SIDES or stated
    left, right = bool(stated & known.LEFT), bool(stated & known.RIGHT)
    if left != right:
        return "left" if left else "right"
    return "one" if words & known.ONE_SIDE else "both"


def _read(words: Sequence[str], united: bool = False, partial: bool = False) -> Reading | None:
    present = frozenset(words)
    found = [(term, phrase) for term in TERMS for phrase in term.phrases if phrase <= present]
    if not found:
        return None

    def unexplained(term: Term) -> tuple[str, ...]:
        # A tissue may be named twice, as in "Sigmoid colon" and "Bone_Mandible".
        explained = _ALWAYS.union(
            *(phrase for other, phrase in found if other.tissue == term.tissue),
            term.alike,
            term.pieces,
            SIDES if _has_sides(term, present) else (),
        )
        return tuple(word for word in words if word not in explained and not word.isdecimal())

    term, phrase = min(
        found,
        key=lambda it: (len(unexplained(it[0])), united and bool(it[0].part), -len(it[1])),
    )
    own = present - phrase - term.alike
    half = term.halves and own & SIDES
    is_piece = partial or half or own & (known.POSITIONS | term.pieces)
    part = "other" if is_piece and term.part in WHOLE_PARTS else term.part
    return Reading(term.tissue, part, side_of(present, term.tissue), unexplained(term))


def _has_sides(term: Term, words: frozenset[str]) -> bool:
    tissue = TISSUES[term.tissue]
    return tissue.paired or tissue.distributed or term.halves or bool(words & term.pieces)


def _matched(words: Sequence[str]) -> Reading | None:
    reading = _read(words)
    return reading if reading and not reading.unexplained else None


def _subtraction(text: str) -> tuple[list[str], list[str]]:
    """The words before a minus, and those after it. Most hyphens only part words."""
    words, *groups = map(split_words, re.split(r"[-−–—]", text))
    for index, group in enumerate(groups):
        rest = [word for later in groups[index:] for word in later]
        if words and group and (_is_taken(words, group) or _is_taken(words, rest)):
            return words, group
        words += group
    minus = known.MINUS | ({"sin"} if known.SPANISH.intersection(words) else set())
    for index, word in enumerate(words[1:-1], start=1):
        before, after = words[:index], words[index + 1 :]
        is_taken = (known.TARGET | known.LESION).intersection(after) or _matched(after)
        if word in minus and is_taken and (_read(before) or _is_outline(before)):
            return before, after
    return words, []


def _is_taken(before: Sequence[str], after: Sequence[str]) -> bool:
    """Whether the hyphen between these words is a minus."""
    if after[0] in known.TARGET_VOLUMES or (_is_outline(before) and not after[0].isdecimal()):
        return True
    first, second = _matched(before), _matched(after)
    # "Breast-Skin" and "Parotid-LN" may as well be the second, where the first is.
    if not first or not second or TISSUES[second.tissue].distributed:
        return False
    return not any(
        phrase <= {*before, *after} and not phrase <= {*before} and not phrase <= {*after}
        for term in TERMS
        for phrase in term.phrases
    )


def _is_outline(words: Sequence[str]) -> bool:
    return names_outline(frozenset(words))


def names_outline(words: frozenset[str]) -> bool:
    """Whether the words name the body's outline, and nothing else."""
    phrases = [set(phrase.split("+")) for phrase in known.OUTLINE]
    rest = words.difference(known.OUTLINE_QUALIFIERS, *phrases)
    return any(phrase <= words for phrase in phrases) and all(map(str.isdecimal, rest))
