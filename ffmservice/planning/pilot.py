"""Today's pilot in place of the CT numbers that a plan was made on."""

from dataclasses import replace

import numpy as np

from ffmservice.core.errors import InputError
from ffmservice.core.progress import Progress
from ffmservice.dose.model import dose_model_from_arrays
from ffmservice.geometry.acquisition import Acquisition
from ffmservice.geometry.case import Case
from ffmservice.geometry.grid import Volume
from ffmservice.geometry.resampling import resample
from ffmservice.planning.scene.physics import PatientPhysics


def with_pilot(
    physics: PatientPhysics, acquisition: Acquisition, pilot: Case, progress: Progress
) -> tuple[PatientPhysics, Acquisition]:
    """The structures, the sensitivity and the scatter stay as they were."""
    anatomy = physics.anatomy
    progress("Reading today's pilot", 0)
    if pilot.patient.id != anatomy.patient.id:
        raise InputError("PATIENT_MISMATCH", "The pilot belongs to another patient than the plan.")
    if pilot.patient.frame_of_reference_uid != anatomy.patient.frame_of_reference_uid:
        raise InputError(
            "FRAME_OF_REFERENCE_MISMATCH",
            "The pilot has another frame of reference than the plan. Plan it with the planning CT.",
        )

    def updated(old: Volume) -> Volume:
        inside = resample(Volume(np.ones_like(pilot.ct.values), pilot.ct.grid), old.grid)
        return Volume(resample(pilot.ct, old.grid) + (1 - inside) * old.values, old.grid)

    facts = {**anatomy.facts, "pilot_dose_msv": pilot.pilot_dose_msv}
    today = replace(anatomy, ct=updated(anatomy.ct), hu=updated(anatomy.hu), facts=facts)
    geometry, table = physics.binning.geometry(), physics.table
    model = dose_model_from_arrays(physics.dose_model.to_arrays(), today.hu, table, geometry)
    return PatientPhysics(today, table, physics.binning, lambda: model), acquisition
