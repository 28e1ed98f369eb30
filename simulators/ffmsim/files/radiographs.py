"""Projections as RT Images, and localizers."""

from datetime import datetime
from pathlib import Path

import numpy as np
from pydicom import uid

from ffmservice.core.arrays import Array
from ffmservice.devices.program import Program
from ffmservice.export import dicom
from ffmservice.geometry.acquisition import Binning
from ffmservice.geometry.case import Patient
from ffmservice.geometry.grid import Volume
from ffmservice.geometry.scanner import Scanner
from ffmsim.files.patient import ct_image, item, set_pixels
from ffmsim.scanner.protocols import LOCALIZER_CURRENT_MA, LOCALIZER_MM_PER_S

_LOCALIZER_STEP_MM = 0.1
_MOST_STORED = 2**16 - 1


def write_rt_images(
    signal_kev: Array, program: Program, patient: Patient, folder: Path, label: str
) -> None:
    """One file for each view of `signal_kev` that was exposed. The detector must be flat."""
    from scipy.spatial.transform import Rotation

    folder.mkdir(parents=True, exist_ok=True)
    acquisition, scanner = program.acquisition, program.acquisition.scanner
    binning = Binning(acquisition, signal_kev.shape)
    geometry, edges = binning.geometry(), binning.frame_edges
    u_mm, v_mm = geometry.u_mm, geometry.v_mm
    spacing_mm = [np.diff(axis[:2])[0] for axis in (geometry.v_edges_mm, geometry.u_edges_mm)]
    pulses_ms = np.add.reduceat(program.pulse_ms, edges[:-1])
    charges_mas = np.add.reduceat(program.exposure_mas, edges[:-1])
    offsets_mm = acquisition.couch_offset_mm(binning.view_frames)
    # DICOM has no tilt of the whole orbit. Its gantry pitch turns with the gantry, so each view
    # is stated by its own gantry angle, pitch and receptor angle.
    tilts_deg = np.full(len(geometry.angle_deg), scanner.protocol.tilt_deg)
    poses = Rotation.from_euler("XY", np.c_[tilts_deg, geometry.angle_deg], degrees=True)
    gantry_deg, pitch_deg, receptor_deg = poses.as_euler("YXZ", degrees=True).round(9).T + 0.0
    centers_mm = (u_mm.mean() + 1j * v_mm.mean()) * np.exp(1j * np.radians(receptor_deg))
    series_uid = dicom.new_uid()
    for view in np.flatnonzero(charges_mas > 0).tolist():
        image = dicom.new_dataset(
            uid.RTImageStorage, "RTIMAGE", patient, series_uid=series_uid, description=label
        )
        dicom.add_frame_of_reference(image, patient)
        image.InstanceNumber, image.OperatorsName, image.PatientOrientation = view + 1, "", ""
        image.ImageType = ["ORIGINAL", "PRIMARY", "SIMULATOR"]
        image.RTImageLabel, image.RTImagePlane, image.ConversionType = label, "NORMAL", "DI"
        image.ReportedValuesOrigin, image.PrimaryDosimeterUnit = "ACTUAL", ""
        image.RadiationMachineName = scanner.name.encode()[:16].decode(errors="ignore")
        image.RadiationMachineSAD = dicom.decimal(scanner.source_axis_mm)
        image.RTImageSID = dicom.decimal(scanner.source_detector_mm)
        center_mm, behind_mm = centers_mm[view], scanner.source_axis_mm - image.RTImageSID
        image.XRayImageReceptorTranslation = dicom.decimals(
            np.round([center_mm.real, center_mm.imag, behind_mm], 6)
        )
        image.XRayImageReceptorAngle = dicom.decimal(receptor_deg[view] % 360)
        image.TableTopPitchAngle, image.TableTopRollAngle, yaw_deg = acquisition.rotation_deg
        image.PatientSupportAngle = dicom.decimal(yaw_deg % 360)
        image.ImagePlanePixelSpacing = dicom.decimals(spacing_mm)
        image.RTImagePosition = dicom.decimals([u_mm[0] - u_mm.mean(), v_mm[-1] - v_mm.mean()])
        image.GantryAngle = dicom.decimal(gantry_deg[view] % 360)
        image.GantryPitchAngle = float(pitch_deg[view])
        image.TableTopLongitudinalPosition = dicom.decimal(offsets_mm[view])
        image.IsocenterPosition = dicom.decimals(acquisition.isocenter_mm)
        image.PatientPosition = acquisition.patient_position
        current_ma = 1000 * float(charges_mas[view] / pulses_ms[view])
        image.ExposureSequence = [
            item(
                # dciodvfy looks for the image's type here before it allows kV, mA and ms.
                ImageType=list(image.ImageType),
                KVP=dicom.decimal(scanner.protocol.kvp),
                XRayTubeCurrent=round(current_ma),
                XRayTubeCurrentInmA=current_ma,
                ExposureTime=round(pulses_ms[view]),
                ExposureTimeInms=float(pulses_ms[view]),
                NumberOfBlocks=0,
            )
        ]
        image.PixelIntensityRelationship, image.PixelIntensityRelationshipSign = "LIN", 1
        image.RescaleSlope = dicom.decimal(max(float(signal_kev[view].max()) / _MOST_STORED, 1.0))
        image.RescaleIntercept, image.RescaleType = 0, "US"
        stored = np.round(signal_kev[view, ::-1] / float(image.RescaleSlope))
        set_pixels(image, np.clip(stored, 0, _MOST_STORED).astype(np.uint16))
        dicom.save(image, folder / f"RI.{view + 1:04}.dcm")


def write_localizer(water_mm: Volume, scanner: Scanner, patient: Patient, path: Path) -> None:
    """A CT localizer whose rescaled values are mm of water."""
    stored = Volume(water_mm.values / _LOCALIZER_STEP_MM, water_mm.grid)
    image = ct_image(stored, 0, patient, dicom.new_uid(), "Localizer, mm of water", datetime.now())
    image.ImageType = ["ORIGINAL", "PRIMARY", "LOCALIZER"]
    image.RescaleSlope, image.RescaleType = _LOCALIZER_STEP_MM, "US"
    image.KVP = dicom.decimal(scanner.protocol.kvp)
    beam_mm = float(water_mm.grid.spacing_mm[1])
    image.XRayTubeCurrent, image.TotalCollimationWidth = LOCALIZER_CURRENT_MA, beam_mm
    image.ExposureTime = round(1000 * image.Rows * beam_mm / LOCALIZER_MM_PER_S)
    image.DistanceSourceToPatient = dicom.decimal(scanner.source_axis_mm)
    image.DistanceSourceToDetector = dicom.decimal(scanner.source_detector_mm)
    path.parent.mkdir(parents=True, exist_ok=True)
    dicom.save(image, path)
