"""Telling apart the phases and passes that one CT series may hold."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.intake.dicom.files import reading
from ffmservice.intake.dicom.frames import Frame
from ffmservice.intake.dicom.values import text
from ffmservice.intake.stack import SAME_PLACE_MM, by_depth

# What a phase is called, the attribute, and the functional group that holds it in an enhanced CT.
_PHASE_TAGS = (
    ("phase {}", "TemporalPositionIdentifier", "FrameContentSequence"),
    ("phase {}", "TemporalPositionIndex", "FrameContentSequence"),
    ("cardiac phase {}%", "NominalPercentageOfCardiacPhase", "CardiacSynchronizationSequence"),
    (
        "breathing phase {}%",
        "NominalPercentageOfRespiratoryPhase",
        "RespiratorySynchronizationSequence",
    ),
    ("delay {} ms", "NominalCardiacTriggerDelayTime", "CardiacSynchronizationSequence"),
    ("delay {} ms", "NominalRespiratoryTriggerDelayTime", "RespiratorySynchronizationSequence"),
    ("delay {} ms", "TriggerTime", "FrameContentSequence"),
    ("stack {}", "StackID", "FrameContentSequence"),
    ("{} kVp", "KVP", "CTXRayDetailsSequence"),
    ("kernel {}", "ConvolutionKernel", "CTReconstructionSequence"),
)
_SEAM_SLICES = 2
_SEAM_SHARE = 0.25
"""Acquisitions that overlap by no more slices, or no more of the shorter, follow each other."""


@dataclass(frozen=True, eq=False)
class Pass:
    """Parallel images that show the patient at one time."""

    frames: Sequence[Frame]
    normal: Array
    name: str = ""
    """What sets it apart from the rest of its series, if anything does."""
    overlapped: int = 0
    """How many images were left out because another acquisition covers their place."""

    @property
    def depths_mm(self) -> Array:
        return np.asarray(np.array([frame.plane.origin_mm for frame in self.frames]) @ self.normal)

    @property
    def levels_mm(self) -> Array:
        """The distinct depths, rising."""
        depths_mm = self.depths_mm
        return np.asarray(depths_mm[[place[0] for place in by_depth(depths_mm)]])

    def part(self, frames: Sequence[Frame], name: str) -> "Pass":
        return Pass(frames, self.normal, ", ".join(filter(None, (self.name, name))))


def split_passes(frames: Sequence[Frame]) -> list[Pass]:
    """The volumes among parallel images of one series. Most series are one."""
    found = [Pass(frames, frames[0].plane.normal)]
    for name, keyword, group in _PHASE_TAGS:
        found = [phase for whole in found for phase in _phases(whole, name, keyword, group)]
    return [each for whole in found for each in _passes(whole)]


def _phases(whole: Pass, name: str, keyword: str, group: str) -> list[Pass]:
    """Split by a tag only if each of its values covers the same stretch of the patient."""
    values = _by_value(whole.frames, (keyword,), group)
    if len(values) == 1:
        return [whole]
    phases = [whole.part(frames, name.format(value or "unstated")) for value, frames in values]
    levels_mm = [phase.levels_mm for phase in phases]
    longest_mm = max(levels_mm, key=np.ptp)
    alike = all(len(own) > 1 and _overlap(own, longest_mm) for own in levels_mm)
    # A value that merely wanders from slice to slice gives parts that are neither of these.
    repeated = sum(map(len, levels_mm)) > len(whole.levels_mm)
    return phases if alike and (repeated or all(map(_is_even, levels_mm))) else [whole]


def _passes(whole: Pass) -> list[Pass]:
    """Join acquisitions that follow each other. One that goes back starts a new pass."""
    keywords = "FrameAcquisitionNumber", "AcquisitionNumber"
    values = _by_value(whole.frames, keywords, "FrameContentSequence")
    if len(values) == 1:
        return [whole]
    runs: list[list[Pass]] = []
    covered_mm = np.zeros(0)
    for value, frames in values:
        acquisition = Pass(frames, whole.normal, value or "unstated")
        own_mm = acquisition.levels_mm
        if not runs or _overlap(own_mm, covered_mm):
            runs.append([])
            covered_mm = np.zeros(0)
        runs[-1].append(acquisition)
        covered_mm = np.r_[covered_mm, own_mm]
    passes = [_joined(whole, run) for run in runs]
    if len(passes) == 1:
        return [replace(passes[0], name=whole.name)]
    # Numbers in no order, as an anonymiser may leave them, give runs with holes.
    levels_mm = [each.levels_mm for each in passes]
    fit_together = sum(map(len, levels_mm)) == len(whole.levels_mm) and _is_even(whole.levels_mm)
    for run, own_mm in zip(runs, levels_mm, strict=True):
        if (fit_together or len(run) > 1) and not _is_even(own_mm):
            return [whole]
    volumes = [each for each in passes if len(each.levels_mm) > 1]
    if len(volumes) < 2:
        return [whole]
    lone = sum(len(each.frames) for each in passes if each not in volumes)
    return [replace(each, overlapped=each.overlapped + lone) for each in volumes]


def _joined(whole: Pass, run: list[Pass]) -> Pass:
    """Where two acquisitions meet, the earlier one's images are kept."""
    frames: list[Frame] = []
    low_mm, high_mm = np.inf, -np.inf
    for acquisition in run:
        depths_mm = acquisition.depths_mm
        seam = _within(depths_mm, low_mm, high_mm)
        frames += (frame for frame, out in zip(acquisition.frames, seam, strict=True) if not out)
        low_mm, high_mm = min(low_mm, depths_mm.min()), max(high_mm, depths_mm.max())
    first, last = run[0].name, run[-1].name
    name = f"acquisitions {first} to {last}" if len(run) > 1 else f"acquisition {first}"
    overlapped = sum(len(each.frames) for each in run) - len(frames)
    return replace(whole.part(frames, name), overlapped=overlapped)


def _overlap(one_mm: Array, other_mm: Array) -> bool:
    """Whether either set of depths lies within the other by more than a seam."""
    for inner_mm, outer_mm in ((one_mm, other_mm), (other_mm, one_mm)):
        inside = _within(inner_mm, outer_mm.min(), outer_mm.max()).sum()
        seam = max(_SEAM_SLICES, _SEAM_SHARE * len(inner_mm))
        if inside > min(seam, len(inner_mm) / 2):
            return True
    return False


def _within(depths_mm: Array, low_mm: float, high_mm: float) -> Array:
    return np.asarray((depths_mm > low_mm - SAME_PLACE_MM) & (depths_mm < high_mm + SAME_PLACE_MM))


def _is_even(levels_mm: Array) -> bool:
    gaps_mm = np.diff(levels_mm)
    return not len(gaps_mm) or bool(gaps_mm.max() < 1.4 * gaps_mm.min())


def _by_value(
    frames: Sequence[Frame], keywords: tuple[str, ...], group: str
) -> list[tuple[str, list[Frame]]]:
    """The frames by the first of `keywords` that each states, in the order of the values."""
    found: dict[str, list[Frame]] = defaultdict(list)
    for frame in frames:
        with reading(frame.file.name):
            own, header = frame.group(group), frame.file.header
            places = (header,) if own is header else (own, header)
            stated = (text(place, keyword) for keyword in keywords for place in places)
            found[_plain(next(filter(None, stated), ""))].append(frame)
    return sorted(found.items(), key=lambda item: (len(item[0].partition(".")[0]), item[0]))


def _plain(value: str) -> str:
    try:
        return value and f"{float(value):.12g}"
    except ValueError:
        return value
