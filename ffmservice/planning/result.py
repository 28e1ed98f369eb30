"""A finished plan."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ffmservice.core.arrays import Array
from ffmservice.devices.program import Program, protocol_program
from ffmservice.geometry.case import Patient
from ffmservice.geometry.grid import Volume
from ffmservice.planning.evaluation.assessment import Assessment
from ffmservice.planning.model.response import Beamlets
from ffmservice.planning.model.scan_model import ScanModel
from ffmservice.planning.options import PlanOptions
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
        model: ScanModel,
        schedule: Schedule,
        program: Program,
        beamlets: Callable[[], Beamlets],
        assessment: Callable[[], Assessment],
    ) -> None:
        self._model = model
        self.schedule = schedule
        """What the tube and the device do in every frame, as a protobuf message."""
        self.program = program
        """The schedule, as arrays."""
        self._beamlets = functools.cache(beamlets)
        self._assessment = functools.cache(assessment)

    @property
    def options(self) -> PlanOptions:
        """What was asked of the plan."""
        return self._model.options

    @property
    def patient(self) -> Patient:
        """Who the plan is for, and how they lie."""
        return self._model.anatomy.patient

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
        """`protocol` and `uniform` run at the protocol's current, not at the plan's dose.

        So does `shipped`, which has an acquisition of its own: the named protocol at full length.
        """
        model = self._model
        return {
            "conventional": self._assessment().conventional,
            "protocol": protocol_program(model.acquisition, model.beam.bowtie),
            "uniform": protocol_program(model.acquisition, model.beam.open_beam),
            "shipped": protocol_program(model.shipped.acquisition, model.shipped.beam.bowtie),
        }

    @property
    def ct(self) -> Volume:
        """The pilot, in HU."""
        return self._model.anatomy.ct

    @property
    def roi(self) -> Volume:
        """The share of each voxel inside any ROI, without the margin."""
        grid = self._model.anatomy.hu.grid
        return Volume(self._model.anatomy.roi.dense(grid.shape), grid)

    @property
    def voxel_weights(self) -> Volume:
        """diag(BᵀB), on the design grid."""
        return Volume(self._model.image.voxel_weights, self._model.image.grid)

    @property
    def sensitivity(self) -> Volume:
        """What the plan spends for a joule in each voxel: Sv, or the user's own weights."""
        anatomy = self._model.anatomy
        spent = (
            anatomy.effective_sv_per_j
            if anatomy.user_sensitivity is None
            else anatomy.user_sensitivity
        )
        return Volume(spent, anatomy.hu.grid)

    @property
    def effective_sensitivity(self) -> Volume:
        """Sv for a joule in each voxel: what the mSv in the summary come from."""
        return Volume(self._model.anatomy.effective_sv_per_j, self._model.anatomy.hu.grid)

    def exposure(self, program: Program | None = None) -> Exposure:
        """The fluence and doses of this plan, or of another `program` for the same scan."""
        model, beamlets = self._scan_of(program)
        dose_msv = beamlets.total(model.dose.effective_msv)
        return Exposure(
            beamlets.fluence, dose_msv, model.anatomy.organ_doses_mgy(model.dose.joules(beamlets))
        )

    def dose_map_mgy(self, program: Program | None = None) -> Volume:
        """The absorbed dose in the patient, under this plan or another `program`."""
        model, beamlets = self._scan_of(program)
        joules = model.dose.joules(beamlets)
        return Volume(model.anatomy.dose_map_mgy(joules), model.anatomy.hu.grid)

    def noise_map_hu(self, program: Program | None = None) -> Volume:
        """The predicted standard deviation, under this plan or another `program`.

        It is NaN outside the field of view and the scan range.
        """
        model, beamlets = self._scan_of(program)
        return Volume(model.image.noise_map_hu(beamlets.information), model.image.grid)

    def _scan_of(self, program: Program | None) -> tuple[ScanModel, Beamlets]:
        model = self._model
        if program is None or program is self.program:
            return model, self._beamlets()
        if program.acquisition == model.shipped.acquisition:
            model = model.shipped
        return model, model.beam.beamlets(program)
