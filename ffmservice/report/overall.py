"""The verdict on the whole scan, against the shipped protocol."""

from collections.abc import Iterator

from ffmservice.report.lead import EVEN, Summary, lead_of
from ffmservice.report.verdict import (
    NOTABLE_SHORTFALL,
    Tone,
    Verdict,
    organ_extremes,
    simulator,
)
from ffmservice.report.verification import Measured
from ffmservice.report.wording import organ_name, plain, rough, significant

_NOTABLE_RISE = 1.1


def overall_verdict(
    summary: Summary, deliverable: bool, measured: Measured | None, modulator: Verdict | None
) -> Verdict:
    """`modulator` is the verdict against the conventional scan, where there is a modulator."""
    lead = lead_of(summary)
    doubts = [*_doubts(summary, measured)]
    if not deliverable:
        doubts.append(("doubtful", "A reference that no device can deliver."))
    if lead.at_equal_noise > 1 + EVEN:
        doubts.append(("worse", "Worse than the shipped protocol."))
    tones = {tone for tone, _ in doubts}
    if max(lead.at_equal_noise + 2 * EVEN, lead.given) > 1 + EVEN:
        tones.add("doubtful")
    findings = [*_prices(summary)]
    if modulator and modulator.tone == "better":
        findings.append(
            "The modulator’s own part is a gain of "
            f"{summary['gain']['conventional']:.2f} over the bowtie with the best tube current."
        )
    elif modulator and deliverable:
        tones.add("doubtful")
        findings.insert(0, f"The modulator’s own part is in doubt. {modulator.headline}")
    findings.append(_measurement(summary, measured))
    tone: Tone = "worse" if "worse" in tones else "doubtful" if tones else "better"
    headline = " ".join([*(words for _, words in doubts), lead.headline])
    return Verdict(tone, headline, findings, lead.saving)


def _doubts(summary: Summary, measured: Measured | None) -> Iterator[tuple[Tone, str]]:
    """A predicted saving stands only as far as the simulator bears it out."""
    predicted = summary["dose_ratio_to_shipped"]
    if not measured or not measured.dose_ratio_interval or predicted >= 1 - EVEN:
        return
    (low, high), who = measured.dose_ratio_interval, simulator(summary, measured)
    if low > 1:
        yield "worse", f"{who} measured a loss, where a saving is predicted."
    elif high >= 1:
        yield "doubtful", f"{who} did not confirm the predicted saving."
    elif 1 - low < (1 - NOTABLE_SHORTFALL) * (1 - predicted):
        yield "doubtful", f"{who} measured less than the predicted saving."


def _prices(summary: Summary) -> Iterator[str]:
    """What the effective dose does not tell."""
    ours, theirs = summary["scans"]["plan"], summary["scans"]["shipped"]
    field = summary["field_of_view"]
    if less := field["shows_less_of"]:
        size = "{:.0f} mm across and {:.0f} mm long".format
        yield (
            f"The field of view is {size(field['diameter_mm'], field['length_mm'])}, against "
            f"{field['shipped_diameter_mm']:.0f} and {field['shipped_length_mm']:.0f} mm. It shows "
            f"less of: {', '.join(organ_name(each['name']) for each in less)}."
        )
    if listed := organ_extremes(ours, theirs):
        yield f"Against the shipped protocol, organ dose moves most in {listed}."
    if ours["peak_dose_mgy"] > _NOTABLE_RISE * theirs["peak_dose_mgy"]:
        yield (
            f"The peak dose rises from about {rough(theirs['peak_dose_mgy'])} to "
            f"{rough(ours['peak_dose_mgy'])} mGy."
        )
    if course := summary["course"]:
        yield course_sentence(course)


def course_sentence(course: Summary) -> str:
    ours, count = course["plan"], course["fractions"]
    peak_gy = max([ours["peak_dose_gy"], *ours["organ_doses_gy"].values()])
    start = (
        f"Over {count} fraction{'s' * (count > 1)}, imaging gives up to {significant(peak_gy)} Gy"
    )
    if not course["threshold_gy"]:
        return f"{start}. Give --prescription-gy to compare that with TG-180’s threshold."
    return (
        f"{start}, which is {'above' if ours['over_threshold'] else 'below'} TG-180’s threshold of "
        f"{plain(course['threshold_gy'])} Gy (5% of {plain(course['prescription_gy'])} Gy)."
    )


def _measurement(summary: Summary, measured: Measured | None) -> str:
    if not measured:
        return "All of this is predicted. No simulated scan has verified this schedule."
    if not measured.measured_dose_ratio_to_shipped or not measured.dose_ratio_interval:
        return "The verification did not scan the shipped protocol, so this saving is predicted."
    low, high = measured.dose_ratio_interval
    return (
        f"{simulator(summary, measured)} measured {measured.measured_dose_ratio_to_shipped:.0%} "
        f"of the shipped protocol’s dose at equal noise (95% interval {low:.0%} to {high:.0%}), "
        f"for {summary['dose_ratio_to_shipped']:.0%} predicted"
        f"{', the pilot aside' * bool(summary['pilot_dose_msv'])}."
    )
