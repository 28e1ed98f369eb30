"""The digest of settings, which schedules and controllers store, and so may never change.

An optional field that came after release 0.1.0 is left out while it has its default. A new field
therefore needs nothing here.
"""

import hashlib
import inspect
import json
from typing import Any

import pydantic

# The optional fields that release 0.1.0 digested. A plugin's own fields always count.
_FIRST_FIELDS = {
    "ApertureSettings": "source_distance_mm plate_gap_mm pitch_mm bar_leakage pattern_at_mm "
    "front_open back_open phase_cycles relative_travel_mm relative_step_mm "
    "relative_speed_mm_per_s relative_acceleration_mm_per_s2 common_travel_mm "
    "common_step_mm common_speed_mm_per_s common_acceleration_mm_per_s2",
    "Bowtie": "material",
    "Calibration": "energies_kev kvp",
    "CouchPose": "lateral_mm longitudinal_mm vertical_mm rotation_deg pitch_deg roll_deg",
    "Detector": "curved offset_mm scintillator scintillator_mm electronic_noise_kev "
    "grid_scatter_transmission",
    "DeviceSettings": "format_version hardening calibration",
    "FluidSettings": "variant columns rows source_distance_mm max_depth_mm step_mm channels "
    "fill_mm_per_s drain_mm_per_s solute solute_mass_fraction "
    "solution_density_g_cm3 window_material window_mm septum_material "
    "septum_mm",
    "Limits": "organ_mean_mgy voxel_max_mgy total_mas total_photons min_bin_share "
    "max_bin_share floor_photons_per_mm2 ceiling_photons_per_mm2",
    "PilotSettings": "kind align isocenter_mm dose_msv mas kvp counts_per_photon projections "
    "air air_counts pixels source_axis_mm source_detector_mm pixel_mm "
    "detector_offset_mm angles_deg source_angle_offset_deg water_mm_per_unit "
    "collimation_mm",
    "PlanOptions": "device device_settings reconstruction refine goal dose_msv noise_ratio "
    "limits prior search_arc_start search_kvp isocenter_mm isocenter_name "
    "couch roi_margin_mm roi_share scan_range_mm scan_margin_mm sex tissues "
    "structure_weights sensitivity_absolute hounsfield_table scatter voxel_mm "
    "seed",
    "Prior": "relative_precision known_support known_structures uncertainty_hu",
    "Protocol": "pitch tilt_deg ctdi_phantom_mm",
    "Scanner": "format_version",
    "Selection": "series planning_series structure_sets rt_plan registration "
    "patient_position allow_different_patients image_files_frame mask_labels "
    "pilot",
    "Tube": "focal_spot_mm min_kvp max_kvp current_step_ma output_scale spectrum_kev "
    "spectrum_fluence",
    "WedgeSettings": "variant wedges material min_thickness_mm max_thickness_mm step_mm "
    "max_speed_mm_per_s max_acceleration_mm_per_s2",
}


def settings_digest(settings: pydantic.BaseModel) -> str:
    return hashlib.sha256(json.dumps(stable_dump(settings), sort_keys=True).encode()).hexdigest()


def stable_dump(settings: pydantic.BaseModel) -> dict[str, Any]:
    """The values as JSON, without the later fields that are at their default."""
    return _pruned(settings, settings.model_dump(mode="json"))


def _pruned(value: Any, dumped: Any) -> Any:
    if isinstance(value, pydantic.BaseModel):
        return {
            name: _pruned(getattr(value, name, None), each)
            for name, each in dumped.items()
            if not _later_default(value, name)
        }
    if isinstance(value, tuple) and isinstance(dumped, list):
        return list(map(_pruned, value, dumped))
    return dumped


def _later_default(settings: pydantic.BaseModel, name: str) -> bool:
    kind = type(settings)
    field = kind.model_fields.get(name)
    if field is None or field.is_required():
        return False
    owner = next(each for each in reversed(kind.__mro__) if name in inspect.get_annotations(each))
    return (
        owner.__module__.startswith("ffmservice.")
        and name not in _FIRST_FIELDS.get(owner.__name__, "").split()
        and getattr(settings, name) == field.get_default(call_default_factory=True)
    )
