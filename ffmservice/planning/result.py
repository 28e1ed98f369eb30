"""A finished plan."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ffmservice.core.arrays import Array
from ffmservice.devices.program import Program, protocol_program
from ffmservice.geometry.case import Patient
from ffmservice.geometry.grid import Volume
from ffmservice.planning.assessment import Assessment
from ffmservice.planning.options import PlanOptions
from ffmservice.planning.scene.response import Beamlets
from ffmservice.planning.scene.scene import Scene
from ffmservice.v1.schedule_pb2 import Schedule


@dataclass(frozen=True, eq=False)
class Exposure:
    """What a program gives the patient."""

    fluence: Array
    """[views, rows, columns], on the plan's design sinogram."""
    effective_dose_msv: float
    organ_doses_mgy: dict[str, float]


class Plan:
    """A schedule, and what it achieves. It comes from `plan`, `replan` or `load_plan`."""

    def __init__(
        self,
        scene: Scene,
        schedule: Schedule,
        program: Program,
        beamlets: Callable[[], Beamlets],
        assessment: Callable[[], Assessment],
    ) -> None:
        self._scene = scene
        self.schedule = schedule
        self.program = program
        """The schedule, as arrays."""
        self._beamlets = functools.cache(beamlets)
        self._assessment = functools.cache(assessment)

    @property
    def options(self) -> PlanOptions:
        return self._scene.options

    @property
    def patient(self) -> Patient:
        return self._scene.anatomy.patient

    @property
    def summary(self) -> dict[str, Any]:
        """The contents of summary.json."""
        return self._assessment().summary

    @property
    def fields(self) -> dict[str, Array]:
        """The contents of fields.npz."""
        return self._assessment().fields

    @property
    def baselines(self) -> dict[str, Program]:
        """`protocol` and `uniform` run at the protocol's current, not at the plan's dose."""
        scene = self._scene
        return {
            "conventional": self._assessment().conventional,
            "protocol": protocol_program(scene.acquisition, scene.bowtie),
            "uniform": protocol_program(scene.acquisition, scene.open_beam),
        }

    @property
    def ct(self) -> Volume:
        """The pilot, in HU."""
        return self._scene.anatomy.ct

    @property
    def roi(self) -> Volume:
        """The share of each voxel inside any ROI, without the margin."""
        grid = self._scene.anatomy.hu.grid
        return Volume(self._scene.anatomy.roi.dense(grid.shape), grid)

    @property
    def voxel_weights(self) -> Volume:
        """diag(BᵀB), on the design grid."""
        return Volume(self._scene.voxel_weights, self._scene.grid)

    @property
    def sensitivity(self) -> Volume:
        """What the plan spends for a joule in each voxel: Sv, or the user's own weights."""
        anatomy = self._scene.anatomy
        spent = anatomy.effective_sv_per_j if anatomy.steering is None else anatomy.steering
        return Volume(spent, anatomy.hu.grid)

    @property
    def effective_sensitivity(self) -> Volume:
        """Sv for a joule in each voxel: what the mSv in the summary come from."""
        return Volume(self._scene.anatomy.effective_sv_per_j, self._scene.anatomy.hu.grid)

    def exposure(self, program: Program | None = None) -> Exposure:
        """Of this plan, or of another program for the same scan, such as one read back."""
        scene, beamlets = self._scene, self._beamlets_of(program)
        dose_msv = beamlets.total(scene.effective_msv)
        return Exposure(
            beamlets.fluence, dose_msv, scene.anatomy.organ_doses_mgy(scene.joules(beamlets))
        )

    def dose_map_mgy(self, program: Program | None = None) -> Volume:
        """The absorbed dose in the patient."""
        anatomy, joules = self._scene.anatomy, self._scene.joules(self._beamlets_of(program))
        return Volume(anatomy.dose_map_mgy(joules), anatomy.hu.grid)

    def noise_map_hu(self, program: Program | None = None) -> Volume:
        """The predicted standard deviation; NaN outside the field of view and the scan range."""
        return Volume(self._scene.noise_map_hu(self._beamlets_of(program)), self._scene.grid)

    def _beamlets_of(self, program: Program | None) -> Beamlets:
        if program is None or program is self.program:
            return self._beamlets()
        return self._scene.beamlets(program)
