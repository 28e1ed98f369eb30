"""Splitting a structure's name into words."""

import functools
import re
import unicodedata

from ffmservice.dose.organs import vocabulary
from ffmservice.dose.organs.terms import TERMS

LONGEST_NAME = 200
_LIGATURES = str.maketrans({"œ": "oe", "æ": "ae", "ø": "o"})
_KNOWN = frozenset(
    word
    for phrases in vars(vocabulary).values()
    if isinstance(phrases, frozenset)
    for phrase in phrases
    for word in phrase.split("+")
).union(*(words for term in TERMS for words in (*term.phrases, term.alike, term.pieces)))
# Other short words would turn up inside unrelated ones, as "cor" does in "cord".
_IN_COMPOUNDS = {word for word in _KNOWN if len(word) > 3} | vocabulary.word_set(
    "l r lt rt z sm sv svs ct ptv ctv gtv itv prv opt oar hip rib fem smg eso bag kop oog met "
    "sub lul lll rul rml rll sup inf ant old new tot exp lrg asc"
)


def split_words(text: str) -> list[str]:
    """Lower-case words without accents; "LtLung", "LTLUNG" and "lt_lung" are alike."""
    letters = unicodedata.normalize("NFKD", text[:LONGEST_NAME])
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
    if run in _KNOWN:
        return (run,)
    # "Tibial" and "scapular" are adjectives, not a left tibia and a right scapula.
    return () if run.endswith(("al", "ar")) and run[:-1] in _KNOWN else _compound(run)


@functools.lru_cache(maxsize=4096)
def _compound(run: str) -> tuple[str, ...]:
    if run in _IN_COMPOUNDS:
        return (run,)
    splits = [
        (run[:at], *rest)
        for at in range(len(run) - 1, 0, -1)
        if run[:at] in _IN_COMPOUNDS and (rest := _compound(run[at:]))
    ]
    return min(splits, key=len, default=())
