"""How the figures were estimated, and what they hold for."""

from collections.abc import Iterator

from ffmservice.design.losses.fast import NOISE_PIXEL_MM, NOISE_SLICE_MM
from ffmservice.report.lead import Summary
from ffmservice.report.verdict import RECONSTRUCTIONS, task_of
from ffmservice.report.wording import plain, significant


def method_rows(summary: Summary, deliverable: bool) -> list[tuple[str, str]]:
    options, kind = summary["provenance"]["options"], summary["reconstruction"]
    share, modulated = options["roi_share"], summary["device"] != "none"
    rows = {
        "Task": f"Noise is at equal contrast of {task_of(summary)}. Variance is averaged with "
        f"{share:.0%} of the weight on the ROI and its margin of {plain(options['roi_margin_mm'])} "
        f"mm, and {1 - share:.0%} on the rest of the scanned body."
        + " The shipped protocol is compared in the ROI alone."
        * ("steps" in summary),
        "Noise model": f"{_noise_model(summary)} HU are those of an unsmoothed image with "
        f"{plain(NOISE_PIXEL_MM)} mm pixels and {plain(NOISE_SLICE_MM)} mm slices; a smoother "
        "image has less noise, in every scan.",
        "Reconstruction": " ".join(_reconstruction(summary, modulated))
        or f"The figures hold for {RECONSTRUCTIONS[kind]}.",
        "Detectability": _detectability(summary, modulated),
        "Search": _search(summary),
        "Bounds": " ".join(_bounds(summary, deliverable)) if modulated else "",
        "Dose": "Calculated on the anatomy shown, with scatter. Tissue weights are ICRP 103’s."
        if options["scatter"]
        else "It leaves out scatter, so it is too low, above all outside the beam.",
    }
    return [(name, words) for name, words in rows.items() if words]


def _noise_model(summary: Summary) -> str:
    if summary.get("noise_model", "quantum") == "quantum":
        return "Quantum noise of the primary photons only."
    ours = summary["scans"]["plan"]
    return (
        f"Quantum noise, scatter at the detector ({ours['scatter_share']:.0%} of this plan’s "
        f"variance) and electronic noise ({ours['electronic_share']:.1%})."
    )


def _reconstruction(summary: Summary, modulated: bool) -> Iterator[str]:
    if not modulated:
        return
    kind = summary["reconstruction"]
    other = next(each for each in RECONSTRUCTIONS if each != kind)
    yield f"The gain comes from the {summary['gain_method']}."
    if refinement := summary["refinement"]:
        yield f"Its standard error is {refinement['gain_standard_error']['conventional']:.3f}."
    yield (
        f"It holds for {RECONSTRUCTIONS[kind]}; with {RECONSTRUCTIONS[other]} it is "
        f"{summary['gain_by_reconstruction'][other]['conventional']:.2f}."
    )


def _detectability(summary: Summary, modulated: bool) -> str:
    if not (found := summary.get("detectability")):
        return ""
    lesion = summary["provenance"]["options"]["lesion"]
    theirs = f", against {significant(found['conventional_d_prime'])} in the conventional scan"
    return (
        f"d′ is {significant(found['d_prime'])}{theirs * modulated}, for a sphere of "
        f"{plain(lesion['diameter_mm'])} mm and {plain(lesion['contrast_hu'])} HU at "
        f"({', '.join(plain(round(mm)) for mm in found['center_mm'])}) mm and a non-prewhitening "
        "observer. It counts noise only, and no anatomy around the lesion."
    )


def _search(summary: Summary) -> str:
    if not (search := summary["search"]):
        return ""
    among = f" among {search['ranked']} protocols" if search.get("ranked") else ""
    further = f" That gains {search['gain']:.2f} over the named protocol." if search["gain"] else ""
    return (
        f"A search{among} chose {plain(search['kvp'])} kV and a start of the source at "
        f"{plain(search['start_angle_deg'])}°.{further}"
    )


def _bounds(summary: Summary, deliverable: bool) -> Iterator[str]:
    if bound := summary.get("bound_gain"):
        yield f"No device of this material could gain more than {bound:.2f} on this protocol."
    if deliverable and summary["ideal_gain"]:
        yield (
            "A modulator that set every ray freely, without hardening the beam, would gain "
            f"{summary['ideal_gain']:.2f}."
        )
