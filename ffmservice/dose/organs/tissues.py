"""The tissues of ICRP 103, their reference masses, and where an adult has them.

A level is a depth below the top of the head of a man of 176 cm, in mm. Levels and sites are
assumed from textbook anatomy; weights are ICRP 103's, and masses ICRP 89's and ICRP 133's.
"""

from dataclasses import dataclass

from ffmservice.geometry.case import Sex

Levels = tuple[float, float]
BySex = tuple[float, float]
"""Male, then female."""

BODY_MASS_KG: BySex = (73.0, 60.0)
HEIGHT_MM: BySex = (1760.0, 1630.0)
SLIGHTEST_ADULT_MM2 = 50_000.0
"""A trunk with a smaller section is a child's, whose organs are lighter than the reference."""
_REMAINDER = 0.12 / 13


@dataclass(frozen=True)
class Site:
    """Where a share of a tissue lies.

    `left` and `back` run from -1 to 1 across the body's section; `spread` is a standard deviation
    on that scale, and without one the site is the whole section.
    """

    levels_mm: Levels
    left: float = 0.0
    back: float = 0.0
    spread: float | None = None
    share: float = 1.0
    sex: Sex | None = None


@dataclass(frozen=True)
class Tissue:
    weight: float
    mass_g: BySex
    """What a contour of the whole organ holds: with blood, and with a hollow organ's contents."""
    sites: tuple[Site, ...]
    sex: Sex | None = None
    paired: bool = False
    tubular: bool = False
    """Clinics often draw only the stretch near the target."""
    distributed: bool = False
    """Found all over the body, so no contour holds all of it."""
    superficial: bool = False

    def weight_for(self, sex: Sex | None) -> float:
        return self.weight * presence(self.sex, sex)


def presence(only_in: Sex | None, sex: Sex | None) -> float:
    """How much of one sex's organ counts. An unknown sex is the mean of the two."""
    if only_in is None:
        return 1.0
    return 0.5 if sex is None else float(sex == only_in)


def for_sex(values: BySex, sex: Sex | None) -> float:
    return values[0] * presence("male", sex) + values[1] * presence("female", sex)


def _one(levels_mm: Levels, left: float, back: float, spread: float) -> tuple[Site, ...]:
    return (Site(levels_mm, left, back, spread),)


def _pair(
    levels_mm: Levels, out: float, back: float, spread: float, sex: Sex | None = None
) -> tuple[Site, ...]:
    return tuple(Site(levels_mm, left, back, spread, 0.5, sex) for left in (out, -out))


def _along(*percents: tuple[float, float, float]) -> tuple[Site, ...]:
    total = sum(percent for *_, percent in percents)
    return tuple(Site((top, bottom), share=percent / total) for top, bottom, percent in percents)


_MARROW = _along(  # Cristy's shares of the adult's red marrow
    (5, 170, 7.6),  # cranium
    (160, 220, 0.8),  # mandible
    (160, 280, 3.9),  # cervical spine
    (280, 320, 0.8),  # clavicles
    (290, 440, 2.8),  # scapulae
    (290, 430, 2.3),  # upper humeri
    (310, 480, 3.1),  # sternum
    (280, 620, 16.1),  # ribs
    (280, 560, 16.1),  # thoracic spine
    (560, 740, 12.3),  # lumbar spine
    (740, 860, 9.9),  # sacrum
    (700, 920, 17.5),  # hip bones
    (830, 1000, 6.7),  # upper femora
)
_SKELETON = _along((5, 220, 15), (220, 700, 35), (700, 920, 20), (920, 1750, 30))
_MUSCLE = _along((100, 280, 3), (280, 700, 34), (700, 1250, 50), (1250, 1750, 13))
_SKIN = _along((0, 280, 9), (280, 920, 53), (920, 1760, 38))
_NODES = _along((150, 290, 15), (290, 530, 25), (530, 950, 60))
_COLON = (
    Site((600, 770), -0.55, -0.05, 0.2, 0.25),
    Site((570, 680), 0.0, -0.55, 0.3, 0.3),
    Site((570, 770), 0.6, 0.1, 0.2, 0.25),
    Site((760, 900), 0.05, 0.25, 0.2, 0.2),
)
_BREASTS = _pair((420, 480), 0.55, -0.8, 0.18, "male") + _pair(
    (380, 510), 0.55, -0.85, 0.22, "female"
)
_GONADS = _pair((925, 975), 0.08, -0.7, 0.15, "male") + _pair((780, 820), 0.25, 0.1, 0.15, "female")

TISSUES: dict[str, Tissue] = {
    "red_marrow": Tissue(0.12, (1394, 1064), _MARROW, distributed=True),
    "colon": Tissue(0.12, (670, 680), _COLON, tubular=True),
    "lungs": Tissue(0.12, (1200, 950), _pair((285, 530), 0.45, 0.1, 0.3), paired=True),
    "stomach": Tissue(0.12, (400, 370), _one((490, 620), 0.35, -0.3, 0.22)),
    "breasts": Tissue(0.12, (25, 500), _BREASTS, paired=True, superficial=True),
    "gonads": Tissue(0.08, (35, 11), _GONADS, paired=True, superficial=True),
    "bladder": Tissue(0.04, (250, 240), _one((805, 870), 0.0, -0.35, 0.18)),
    "oesophagus": Tissue(0.04, (40, 35), _one((260, 510), 0.03, 0.1, 0.12), tubular=True),
    "liver": Tissue(0.04, (2360, 1810), _one((465, 630), -0.4, -0.1, 0.3)),
    "thyroid": Tissue(
        0.04, (23.4, 19.5), _pair((245, 295), 0.1, -0.55, 0.18), paired=True, superficial=True
    ),
    "bone_surface": Tissue(0.01, (580, 433), _SKELETON, distributed=True),
    "brain": Tissue(0.01, (1517, 1349), _one((15, 150), 0.0, 0.1, 0.5)),
    "salivary_glands": Tissue(
        0.01, (85, 70), _pair((140, 220), 0.65, -0.1, 0.22), paired=True, superficial=True
    ),
    "skin": Tissue(0.01, (3300, 2300), _SKIN, distributed=True),
    "adrenals": Tissue(_REMAINDER, (14, 13), _pair((530, 575), 0.22, 0.25, 0.12), paired=True),
    "extrathoracic_airways": Tissue(  # the mass is assumed: that of a contour of nose to larynx
        _REMAINDER, (120, 90), _one((110, 260), 0.0, -0.4, 0.22), tubular=True, superficial=True
    ),
    "gall_bladder": Tissue(_REMAINDER, (68, 56), _one((560, 620), -0.35, -0.45, 0.15)),
    "heart": Tissue(_REMAINDER, (840, 620), _one((390, 500), 0.12, -0.3, 0.22)),
    "kidneys": Tissue(_REMAINDER, (422, 357), _pair((560, 680), 0.42, 0.35, 0.15), paired=True),
    "lymph_nodes": Tissue(_REMAINDER, (178, 143), _NODES, distributed=True),
    "muscle": Tissue(_REMAINDER, (29000, 17500), _MUSCLE, distributed=True),
    "oral_mucosa": Tissue(
        _REMAINDER, (35.8, 22.5), _one((160, 210), 0.0, -0.55, 0.22), superficial=True
    ),
    "pancreas": Tissue(_REMAINDER, (174, 145), _one((560, 625), 0.1, -0.1, 0.2)),
    "prostate": Tissue(_REMAINDER, (17, 17), _one((865, 900), 0.0, 0.0, 0.12), sex="male"),
    "uterus": Tissue(_REMAINDER, (80, 80), _one((780, 855), 0.0, 0.05, 0.15), sex="female"),
    "small_intestine": Tissue(
        _REMAINDER, (1000, 880), _one((600, 810), 0.05, -0.35, 0.3), tubular=True
    ),
    "spleen": Tissue(_REMAINDER, (228, 187), _one((490, 590), 0.6, 0.4, 0.17)),
    "thymus": Tissue(_REMAINDER, (25, 20), _one((320, 390), 0.0, -0.5, 0.12)),
    "lenses": Tissue(
        0.0, (0.4, 0.4), _pair((110, 120), 0.42, -0.85, 0.12), paired=True, superficial=True
    ),
}

PART_LEVELS_MM: dict[str, Levels] = {
    "brainstem": (100, 165),
    "parotid": (135, 200),
    "submandibular": (190, 225),
    "mandible": (135, 220),
    "larynx": (220, 265),
    "duodenum": (575, 660),
    "sigmoid": (750, 820),
    "rectum": (795, 905),
    "femoral_head": (820, 890),
    "testes": (925, 975),
    "ovaries": (780, 820),
}
"""Parts of a tissue that tell where in the body they are."""

WHOLE_PARTS = ("", "testes", "ovaries")
"""The parts that are all of their tissue."""


def spoken(tissue: str) -> str:
    """A tissue's or a part's id, as words for a message."""
    return tissue.replace("_", " ")
