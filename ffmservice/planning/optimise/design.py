"""What the two kinds of designer share."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.core.progress import Progress
from ffmservice.devices.program import Program
from ffmservice.geometry.acquisition import Binning
from ffmservice.planning.model.frames import FrameTransmission
from ffmservice.planning.model.response import Beamlets
from ffmservice.planning.optimise.problem import DesignProblem


@dataclass(frozen=True, eq=False)
class Design:
    """A scan on the design views, before it is rounded to real frames."""

    beamlets: Beamlets
    path: Array | None = None
    """[views, 1 + axes]: the exposure of one frame in mAs, then the controls."""


@dataclass(frozen=True, eq=False)
class RoundedScan:
    """A program, and the fluence that it really delivers."""

    program: Program
    beamlets: Beamlets
    frames_passed: FrameTransmission | None = None

    def as_start(self, binning: Binning) -> Design:
        return Design(self.beamlets, path_of(self.program, binning))


def path_of(program: Program, binning: Binning) -> Array:
    """A program's means over the design views, as `Design.path` holds them."""
    return binning.view_means(np.c_[program.exposure_mas, program.controls_mm])


class Designer(Protocol):
    def design(
        self, problem: DesignProblem, start: Design | None, progress: Progress
    ) -> Design: ...

    def deliver(self, design: Design, problem: DesignProblem) -> RoundedScan:
        """Round to the hardware's frames and steps, and keep the problem with what is left."""

    def scaled(self, scan: RoundedScan, factor: float) -> RoundedScan:
        """With every exposure changed by `factor`, as far as the tube allows."""
