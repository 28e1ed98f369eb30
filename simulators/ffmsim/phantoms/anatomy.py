"""The phantoms' recipes: stylised adults, and a head after Shepp and Logan's."""

from ffmservice.core.arrays import Vector3
from ffmsim.phantoms.shapes import Anatomy, Part, Solid

_ENDLESS_MM = 1000.0


def _ball(center_mm: Vector3, radii_mm: Vector3, turn_deg: float = 0.0) -> tuple[Solid]:
    return (Solid(center_mm, radii_mm, turn_deg),)


def _rod(
    x_mm: float, y_mm: float, a_mm: float, b_mm: float, z_mm: float = 0, c_mm: float = _ENDLESS_MM
) -> tuple[Solid]:
    return (Solid((x_mm, y_mm, z_mm), (a_mm, b_mm, c_mm), cylinder=True),)


_RIBS = tuple(_rod(0, 0, 146, 96, z_mm, 6)[0] for z_mm in range(-105, 136, 30))

THORAX = Anatomy(
    parts=(
        Part("BODY", -90, _rod(0, 0, 168, 115), role="EXTERNAL"),
        Part("", 45, _rod(0, 0, 158, 106)),
        Part("", 500, _RIBS, hollow=_rod(0, 0, 139, 89)[0]),
        Part("Breast_L", -60, _ball((78, -87, -5), (42, 11, 48), 19)),
        Part("Breast_R", -60, _ball((-78, -87, -5), (42, 11, 48), -19)),
        Part("Lung_R", -760, _ball((-72, 2, 20), (55, 68, 120), 6)),
        Part("Lung_L", -760, _ball((76, 6, 25), (50, 64, 112), -8)),
        Part("Liver", 60, _ball((-45, -5, -130), (85, 68, 48))),
        Part("Stomach", 20, _ball((78, -15, -128), (40, 36, 38))),
        Part("Heart", 50, _ball((20, -32, -30), (52, 42, 52), -30)),
        Part("Thyroid", 90, _ball((0, -42, 158), (22, 10, 16))),
        Part("", -990, _rod(0, -14, 9, 9, 150, 85)),
        Part("Esophagus", 35, _rod(4, 26, 7, 6, 50, 150)),
        Part("", 350, _rod(0, 64, 20, 29)),
        Part("SpinalCord", 35, _rod(0, 76, 6, 6)),
        Part("GTV", 30, _ball((-58, 12, 30), (15, 13, 16)), role="GTV"),
        Part("PTV", None, _ball((-58, 12, 30), (23, 21, 26)), role="PTV"),
    ),
    half_size_mm=(168, 115, 180),
    origin_mm=(9, -21, 35),
)

PELVIS = Anatomy(
    parts=(
        Part("BODY", -95, _rod(0, 0, 180, 118), role="EXTERNAL"),
        Part("", 45, _rod(0, 4, 164, 98)),
        Part(
            "", 400, _ball((92, 22, 75), (13, 58, 58), 32) + _ball((-92, 22, 75), (13, 58, 58), -32)
        ),
        Part("", 350, _ball((0, 74, 70), (42, 17, 75)) + _ball((0, -52, -22), (42, 10, 16))),
        Part("Femur_L", 450, _ball((92, 0, -5), (24, 24, 24)) + _rod(112, 6, 16, 16, -200, 190)),
        Part("Femur_R", 450, _ball((-90, 3, -2), (24, 24, 24)) + _rod(-110, 9, 16, 16, -200, 192)),
        Part("Bowel_Small", 20, _ball((-18, -40, 115), (62, 36, 40))),
        Part("Colon", 10, _ball((62, -38, 108), (20, 22, 42))),
        Part("", -900, _ball((62, -46, 112), (11, 9, 16))),
        Part("Bladder", 10, _ball((2, -24, 32), (38, 32, 30))),
        Part("Rectum", 25, _rod(3, 42, 15, 14, 0, 55)),
        Part("Testes", 35, _ball((0, -78, -105), (24, 15, 20))),
        Part("Prostate", 40, _ball((5, 4, -14), (22, 18, 20))),
        Part("PTV", None, _ball((5, 4, -14), (30, 25, 28)), role="PTV"),
    ),
    half_size_mm=(180, 118, 160),
    origin_mm=(-7, 16, -410),
)

HEAD = Anatomy(
    parts=(
        Part(
            "BODY",
            35,
            _ball((0, 0, 10), (78, 98, 108)) + _rod(0, 18, 56, 58, -240, 200),
            role="EXTERNAL",
        ),
        Part("", 900, _ball((0, 3, 38), (68, 86, 72))),
        Part("Brain", 35, _ball((0, 3, 38), (62, 80, 66))),
        Part("", 450, _rod(0, 30, 17, 20, -230, 200)),
        Part("Mandible", 900, _rod(0, -26, 40, 42, -52, 9), hollow=_rod(0, -12, 33, 46)[0]),
        Part("", -990, _ball((3, -72, -14), (13, 11, 13)) + _rod(0, -12, 9, 8, -240, 195)),
        Part("SpinalCord", 35, _rod(0, 36, 6, 6, -230, 200)),
        Part("Brainstem", 35, _ball((0, 20, -6), (11, 12, 26))),
        Part("Eye_L", 15, _ball((31, -74, 10), (12, 12, 12))),
        Part("Eye_R", 15, _ball((-31, -74, 10), (12, 12, 12))),
        Part("Parotid_L", -10, _ball((54, 8, -42), (10, 15, 20))),
        Part("Parotid_R", -10, _ball((-54, 8, -42), (10, 15, 20))),
        Part("Thyroid", 90, _ball((0, -29, -112), (20, 7, 13))),
        Part("GTV", 70, _ball((26, 22, 42), (13, 15, 12)), role="GTV"),
        Part("PTV", None, _ball((26, 22, 42), (18, 20, 17)), role="PTV"),
    ),
    half_size_mm=(78, 98, 130),
    origin_mm=(4, -12, 260),
)

SHEPP_LOGAN = Anatomy(
    parts=(
        Part("BODY", 1000, _ball((0, 0, 0), (69, 92, 90)), role="EXTERNAL"),
        Part("Brain", 20, _ball((0, 1.8, 0), (66.2, 87.4, 86))),
        Part("", -200, _ball((22, 0, 0), (11, 31, 22), 18) + _ball((-22, 0, 0), (16, 41, 28), -18)),
        Part("PTV", 150, _ball((8, -38, 10), (21, 25, 30)), role="PTV"),
        Part("", 300, _ball((0, 10, 12), (4.6, 4.6, 5)) + _ball((-8, 60, -20), (4.6, 3, 5))),
        Part("", 300, _ball((6, 60, 0), (3, 4.6, 5))),
    ),
    half_size_mm=(69, 92, 90),
    origin_mm=(6, -9, 14),
)

ANATOMIES = {"head": HEAD, "pelvis": PELVIS, "shepp-logan": SHEPP_LOGAN, "thorax": THORAX}
