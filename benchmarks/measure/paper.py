"""The paper's experiment: is the loss index the real error, and how much does the design gain?"""

from collections.abc import Iterator

from benchmarks.figures import Figure
from ffmsim.paper.experiment import run_experiment
from ffmsim.paper.scene import head_scene


def run() -> Iterator[Figure]:
    for name, design in run_experiment(head_scene()).summary()["designs"].items():
        index = design["loss_index"]
        free = design["mean_error_without_bound"] / index
        yield Figure(f"{name}: loss index per ROI pixel", index)
        yield Figure(f"{name}: error over loss index, without x ≥ 0", free, "", 0.9, 1.1)
        yield Figure(f"{name}: error over loss index, with x ≥ 0", design["mean_error"] / index)
        if name != "uniform":
            yield Figure(f"{name}: measured gain", design["measured_gain"], "times", at_least=2)
