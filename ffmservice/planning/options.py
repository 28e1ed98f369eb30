"""Everything that a user can ask of a plan. It holds values only, never paths."""

import functools
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    Field,
    NonNegativeFloat,
    PositiveFloat,
    field_validator,
    model_validator,
)

from ffmservice.core.settings import Settings
from ffmservice.geometry.case import Sex
from ffmservice.geometry.couch import CouchPose
from ffmservice.geometry.scanner import Scanner, scanner_preset
from ffmservice.physics.contrast import ContrastTask
from ffmservice.physics.hounsfield import HounsfieldTable, read_hounsfield_table

Reconstruction = Literal["stock", "statistical"]
Goal = Literal["least-noise", "least-dose", "least-peak-noise", "detectability"]
NoiseModelName = Literal["full", "quantum"]

_built_in_table = functools.cache(read_hounsfield_table)
_VOXELS_ACROSS = 56
_HEAD_VOXEL_MM, _TRUNK_VOXEL_MM = 6.0, 8.0

# Protobuf's maps keep no order, so a plan must not depend on it.
_SORTED = AfterValidator(lambda by_name: dict(sorted(by_name.items())))
_Amounts = Annotated[dict[str, PositiveFloat], _SORTED]


class Limits(Settings):
    """Constraints beside the effective dose. A name is a structure's, or a tissue's."""

    organ_mean_mgy: _Amounts = Field(default_factory=dict)
    """The highest mean dose of each structure or tissue."""
    voxel_max_mgy: _Amounts = Field(default_factory=dict)
    """The highest dose of any voxel in each. The name "body" stands for the whole patient."""
    total_mas: PositiveFloat | None = None
    """The tube's highest load."""
    total_photons: PositiveFloat | None = None
    """The most photons that may leave the device."""
    min_bin_share: Annotated[float, Field(ge=0, le=1)] = 0.0
    """The least fluence of each bin, as a share of the open beam at full current."""
    max_bin_share: Annotated[float, Field(gt=0, le=1)] = 1.0
    """The most fluence of each bin, in the same measure."""
    floor_photons_per_mm2: NonNegativeFloat | None = None
    """The fewest counts at the detector in one frame; by default the scanner's floor."""
    ceiling_photons_per_mm2: PositiveFloat | None = None
    """The most counts at the detector in one frame."""


class Prior(Settings):
    """What is known of the image before the scan. Only `refine` can use the regions."""

    relative_precision: PositiveFloat = 0.003
    """λ, as a share of the mean diagonal of H in the ROI under uniform fluence."""
    known_support: bool = False
    """Whether the air around the patient and the couch is known to be empty."""
    known_structures: tuple[str, ...] = ()
    """Their voxels are known, and drop out of the loss."""
    uncertainty_hu: _Amounts = Field(default_factory=dict)
    """The standard deviation of each voxel, by structure or for "body"."""


class Lesion(Settings):
    """A sphere whose detectability d′ is reported, and which the goal `detectability` serves."""

    diameter_mm: Annotated[float, Field(ge=2, le=100)]
    """Of the sphere."""
    contrast_hu: Annotated[float, Field(ge=-3000, le=3000)]
    """Against its surroundings, at 70 keV, in the material of the plan's `task`."""
    center_mm: tuple[float, float, float] | None = None
    """By default the centre of the ROIs."""

    @field_validator("contrast_hu")
    @classmethod
    def _visible(cls, contrast_hu: float) -> float:
        if not contrast_hu:
            raise ValueError("a lesion needs a contrast other than 0")
        return contrast_hu


class PlanOptions(Settings):
    """Everything that can be asked of a plan. Only `roi` and `scanner` are required.

    Raises:
        ValueError: A value or a combination is wrong. `PlanOptions.parse` raises `InputError`.
    """

    roi: dict[str, PositiveFloat] = Field(min_length=1)
    """Weights by structure name, "sphere:X,Y,Z,RADIUS" or "box:X0,Y0,Z0,X1,Y1,Z1"; or one name."""
    scanner: Scanner
    """The settings, or a preset's name."""
    device: str = "wedge"
    """A name from `ffm devices`; `none` is the machine as it is."""
    device_settings: dict[str, Any] = Field(default_factory=dict)
    """The keys of that device's settings file."""
    reconstruction: Reconstruction | None = None
    """By default `stock`, or `statistical` with `refine`."""
    refine: bool = False
    """Improve a statistical plan by the matrix-free engine."""
    task: ContrastTask = "soft-tissue"
    """The contrast whose noise is planned."""
    noise_model: NoiseModelName = "full"
    """`quantum` leaves out the scatter at the detector and the electronic noise."""
    lesion: Lesion | None = None
    """A sphere whose d′ is reported."""

    goal: Goal = "least-noise"
    """What is minimised."""
    dose_msv: PositiveFloat | None = None
    """The budget; by default the protocol's dose."""
    noise_ratio: Annotated[float, Field(ge=1e-3, le=1e6)] | None = None
    """For `least-dose`: the noise allowed, as a multiple of the protocol's; by default 1."""
    limits: Limits = Limits()
    """Constraints beside the budget."""
    prior: Prior = Prior()
    """What is known of the image. All but its `relative_precision` needs `refine`."""
    search_arc_start: bool = False
    """Also choose where a short arc starts."""
    search_kvp: tuple[PositiveFloat, ...] = Field(default=(), max_length=12)
    """Also choose among these voltages. With `search_protocol`, try no others."""
    search_protocol: bool = False
    """Also choose the fan mode, the arc, the voltage and the filter, from the scanner's machine."""
    modes: tuple[Scanner, ...] = Field(default=(), max_length=40)
    """For the device `none`: choose among these saved modes, each with its own exposure."""
    see: tuple[str, ...] = Field(default=(), max_length=40)
    """Structures, tissues or "body" that must lie in the field of view, beside the ROIs."""
    shipped: Scanner | None = None
    """The protocol that the clinic uses today, where that is not `scanner`. A search sets it."""
    fractions: Annotated[int, Field(ge=1, le=200)] | None = None
    """For the dose of the whole treatment; by default the RT plan's."""
    prescription_gy: Annotated[float, Field(ge=0.1, le=500)] | None = None
    """Of the whole treatment, for TG-180's threshold; by default the RT plan's."""

    isocenter_mm: tuple[float, float, float] | None = None
    """In patient coordinates; by default the RT plan's, a marked point, or the ROI's centre."""
    isocenter_name: str | None = None
    """A beam, a point or "pilot", in place of `isocenter_mm`."""
    couch: CouchPose = CouchPose()
    """The couch's read-out at that isocentre, which a delivery checks."""
    roi_margin_mm: Annotated[float, Field(ge=0, le=100)] = 10.0
    """Grows each ROI, for set-up error."""
    roi_share: Annotated[float, Field(gt=0, le=1)] = 0.9
    """The ROIs' share of the voxel weights. The body in view has the rest."""
    scan_range_mm: tuple[float, float] | None = None
    """From and to, in the patient's z."""
    scan_margin_mm: Annotated[float, Field(ge=0, le=200)] = 20.0
    """How far the scan runs past the ROIs at each end, unless `scan_range_mm` is given."""

    sex: Sex | None = None
    """For placing organs; by default as the files say."""
    tissues: Annotated[dict[str, str], _SORTED] = Field(default_factory=dict)
    """Overrides of the tissue that a structure stands for; "none" leaves it out."""
    structure_weights: Annotated[dict[str, NonNegativeFloat], _SORTED] = Field(default_factory=dict)
    """The user's own tissue weights, by structure."""
    sensitivity_absolute: bool = False
    """Whether the user's sensitivity map is in Sv per joule."""
    hounsfield_table: HounsfieldTable | None = None
    """The clinic's own densities and materials by CT number."""
    scatter: bool = True
    """Whether the dose counts scatter. Without it, every dose is far too low."""

    voxel_mm: Annotated[float, Field(ge=2, le=40)] | None = None
    """The design grid's voxel; by default it follows the field of view."""
    seed: Annotated[int, Field(ge=0, lt=2**32)] = 0
    """For the dose's photon transport and for the probes of `refine`."""

    @property
    def planned_reconstruction(self) -> Reconstruction:
        """`reconstruction`, with its default filled in."""
        return self.reconstruction or ("statistical" if self.refine else "stock")

    @property
    def searches(self) -> bool:
        """Whether any part of the protocol is to be chosen."""
        return bool(self.search_protocol or self.modes or self.search_arc_start or self.search_kvp)

    @property
    def design_voxel_mm(self) -> float:
        """The same for all the candidates of a search, since it follows the shipped protocol."""
        # A protocol's CTDI phantom tells whether it is for a head or for a trunk.
        is_head = (self.shipped or self.scanner).protocol.ctdi_phantom_mm < 250
        least_mm = 0.0 if is_fine(self) else _HEAD_VOXEL_MM if is_head else _TRUNK_VOXEL_MM
        return max(fine_voxel_mm(self), least_mm)

    @property
    def table(self) -> HounsfieldTable:
        """`hounsfield_table`, or the built-in one."""
        return self.hounsfield_table or _built_in_table()

    @field_validator("roi", mode="before")
    @classmethod
    def _one_roi(cls, roi: Any) -> Any:
        return {roi: 1.0} if isinstance(roi, str) else roi

    @field_validator("scanner", "shipped", mode="before")
    @classmethod
    def _preset(cls, scanner: Any) -> Any:
        return scanner_preset(scanner) if isinstance(scanner, str) else scanner

    @field_validator("modes", mode="before")
    @classmethod
    def _presets(cls, modes: Any) -> Any:
        listed = [modes] if isinstance(modes, str) else modes
        return list(map(cls._preset, listed)) if isinstance(listed, list | tuple) else listed

    @field_validator("device")
    @classmethod
    def _plain_none(cls, device: str) -> str:
        return "none" if device.strip().casefold() == "none" else device

    @field_validator("see", mode="before")
    @classmethod
    def _one_name(cls, see: Any) -> Any:
        return [see] if isinstance(see, str) else see

    @model_validator(mode="after")
    def _check_combinations(self) -> Self:
        prior, least_dose = self.prior, self.goal == "least-dose"
        faults = {
            "refine minimises the statistical loss; leave out reconstruction 'stock'": (
                self.refine and self.reconstruction == "stock"
            ),
            "noise_ratio belongs to the goal 'least-dose'": self.noise_ratio and not least_dose,
            "the goal 'detectability' needs a lesion": self.goal == "detectability"
            and not self.lesion,
            "a saved mode has one exposure; modes needs the device 'none'": (
                self.modes and self.device != "none"
            ),
            "modes are taken as they are; leave out search_kvp and search_arc_start": (
                self.modes and (self.search_kvp or self.search_arc_start)
            ),
            "modes and shipped must be circular scans on the machine of the scanner": any(
                _build(each) != _build(self.scanner) or each.protocol.pitch
                for each in (*self.modes, *[self.scanner] * bool(self.modes))
            )
            or (self.shipped and _build(self.shipped) != _build(self.scanner)),
            "give isocenter_mm or isocenter_name, not both": (
                self.isocenter_mm and self.isocenter_name
            ),
            "scan_range_mm needs two different ends": (
                self.scan_range_mm and self.scan_range_mm[0] == self.scan_range_mm[1]
            ),
            "a measured spectrum holds at one kVp; leave out search_kvp": (
                self.search_kvp and self.scanner.tube.spectrum_kev
            ),
            "a full turn has no better start; search_arc_start needs a short arc": (
                self.search_arc_start and abs(self.scanner.protocol.arc_deg) == 360
            ),
            "filtered backprojection cannot use prior knowledge; add refine": not self.refine
            and (prior.known_support or prior.known_structures or prior.uncertainty_hu),
        }
        for message, found in faults.items():
            if found:
                raise ValueError(message)
        return self


def fine_voxel_mm(options: PlanOptions) -> float:
    """The design grid's voxel, if the scan is sampled finely."""
    return (
        options.voxel_mm or (options.shipped or options.scanner).field_of_view_mm / _VOXELS_ACROSS
    )


def is_fine(options: PlanOptions) -> bool:
    """Whether to sample the scan finely. `quantum` does, to give the results of release 0.1.0."""
    return bool(options.voxel_mm or options.refine or options.noise_model == "quantum")


def _build(scanner: Scanner) -> tuple[float, ...]:
    """What no choice of mode changes."""
    protocol = scanner.protocol
    return (
        scanner.source_axis_mm,
        scanner.source_detector_mm,
        scanner.detector.curved,
        protocol.tilt_deg,
    )
