"""What else a plan promises, measured: the noise of `least-dose`, the gain on bone, and d′."""

from collections.abc import Iterator

from benchmarks.cases import scene
from benchmarks.figures import Figure
from benchmarks.measure.verified_savings import DEVICES, SETTINGS
from ffmservice.planning.workbench import plan_model
from ffmsim.verification import verify


def run() -> Iterator[Figure]:
    def noise_hu(**changes) -> float:
        found = verify(plan_model(scene("lung", **changes)), SETTINGS).summary
        return found["scans"]["plan"]["noise_hu"]

    protocol_hu = noise_hu(device="none")
    for ratio in (1, 3):
        measured = noise_hu(goal="least-dose", noise_ratio=ratio) / protocol_hu
        name = f"lung, least-dose at a noise ratio of {ratio}: measured ratio"
        yield Figure(name, measured, at_least=0.95 * ratio, at_most=1.05 * ratio)

    for case in ("lung", "abdomen", "head"):
        for device in DEVICES:
            summary = plan_model(scene(case, device=device, task="bone")).summary
            yield Figure(f"{case}, {device}, for bone: gain", summary["bone_gain"], at_least=1)
    lesion = {"diameter_mm": 10, "contrast_hu": 20}
    for case, task in (("abdomen", "bone"), ("lung", "soft-tissue")):
        plan = plan_model(scene(case, task=task, lesion=lesion))
        found = verify(plan, SETTINGS.changed(pixel_mm=2.5)).summary
        name = f"{case}, wedge, for {task}: gain predicted {found['predicted_gain']:.3f}, measured"
        yield Figure(name, found["measured_gain"], at_least=1)
        for key in ("d_prime", "conventional_d_prime"):
            predicted, measured = (
                found["detectability"][f"{k}_{key}"] for k in ("predicted", "measured")
            )
            name = f"{case}: {key} of {predicted:.1f} over the measured"
            yield Figure(name, predicted / measured, at_least=0.9, at_most=1.1)
