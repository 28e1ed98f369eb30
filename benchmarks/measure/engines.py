"""The share of the exact engine's saving that the other two keep."""

from benchmarks.engine_savings import GEOMETRIES, savings, small_model
from benchmarks.figures import Figure

SIZES = {"3D": (None, 20), "2D": (1, 12)}
TARGETS = {"fast": 0.8, "matrix-free": 0.95}


def run():
    for size, (rows, voxel_mm) in SIZES.items():
        for geometry in GEOMETRIES[: 4 if rows == 1 else None]:
            scene = small_model(geometry, rows, voxel_mm)
            for device in ("wedge", "ideal"):
                own, moved = savings(scene, device)
                case = f"{size}, {geometry}, {device}"
                yield Figure(f"{case}: the exact saving", 100 * own["exact"], "%")
                for engine, least in TARGETS.items():
                    yield Figure(f"{case}: {engine}", own[engine] / own["exact"], at_least=least)
                for engine, saving in moved.items():
                    yield Figure(f"{case}: {engine} saving on the moved grid", 100 * saving, "%")
