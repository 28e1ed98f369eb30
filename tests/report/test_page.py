"""report.html of real plans: as a file, in Chromium, as a PDF, and from `ffm report`."""

import json
import re
import shutil
from dataclasses import replace

import numpy as np
import pytest

from ffmservice import InputError, PlanOptions, load_plan, plan, save_plan, write_report
from ffmservice.geometry.scanner import scanner_preset
from ffmservice.planning.model.scan_model import ScanModel
from ffmservice.planning.planner import build_model, plan_model
from ffmservice.report.pdf import report_pdf
from ffmsim.phantoms import phantom
from ffmsim.verification import VerifySettings, verify
from tests.report.reading import number, read, sheets
from tests.support import ffm, module, tool

NAMES = {
    "PTV": "<script>document.title='ran'</script>",
    "Heart": "'\"><img src=x onerror=\"document.title='ran'\">",
    "GTV": "{{ 7 * 7 }} &amp; </style></svg><!--",
    "SpinalCord": "Rückenmark 脊髄",
    "Esophagus": "left\u202ethgir\x1b",
}
PATIENT = {"id": '"; } </style><b>ID', "name": "<i>Doe^Jane"}
SCANS = "plan", "conventional", "protocol", "uniform"


@pytest.fixture(scope="module")
def scene():
    case = phantom("thorax", 8)
    case = replace(
        case,
        patient=replace(case.patient, **PATIENT),
        structures=tuple(replace(s, name=NAMES.get(s.name, s.name)) for s in case.structures),
        warnings=(f"About {NAMES['GTV']}",),
    )
    options = PlanOptions(
        roi=NAMES["PTV"],
        scanner=scanner_preset("truebeam-thorax").with_protocol(frames=120, frame_rate_hz=2),
        voxel_mm=20,
        fractions=25,
        prescription_gy=50,
        lesion={"diameter_mm": 10, "contrast_hu": 50},
        tissues={NAMES["Heart"]: "heart"},
        limits={"organ_mean_mgy": {NAMES["Heart"]: 50}},
    )
    return build_model(case, options)


@pytest.fixture(scope="module")
def wedge(scene):
    return plan_model(scene)


@pytest.fixture(scope="module")
def verified(wedge, tmp_path_factory):
    folder = tmp_path_factory.mktemp("report") / "plan"
    save_plan(wedge, folder)
    settings = VerifySettings(repeats=4, pixel_mm=10, histories=10_000, baselines=("shipped",))
    verify(wedge, settings).save(folder)
    write_report(wedge, folder / "report.html")
    return folder


@pytest.fixture(scope="module")
def page(verified):
    return read(verified / "report.html")


@pytest.fixture
def folder(verified, tmp_path):
    return shutil.copytree(verified, tmp_path / "plan")


def drawn(made, folder):
    write_report(made, folder / "report.html")
    return read(folder / "report.html")


def tiles(section):
    return {
        tile.all("dt")[0].text: number(tile.all("dd")[0].text)
        for tile in section.all("dl", "tiles")[0].all("div")
    }


def sections(page):
    return [each.attributes["id"] for each in page.all("section")]


def as_printed(value):
    """Three significant digits."""
    return pytest.approx(value, rel=5.1e-3)


def test_the_verdict_comes_first_and_the_signature_last(page, wedge):
    assert sections(page) == [
        *("verdict", "settings", "organs", "course", "modulator", "maps", "anatomy"),
        *("sinograms", "beam", "verification", "method", "provenance", "signature"),
    ]
    assert page["signature"]["digest"].text == wedge.schedule.digest
    assert "Approved" in page["signature"].text


def test_the_baselines_are_the_summarys(page, verified):
    summary = json.loads((verified / "summary.json").read_text())
    for name, (title, *cells) in zip(SCANS, page["baselines"].rows, strict=True):
        assert name in title.lower().split()[:2]
        assert number(cells[0]) == as_printed(summary["scans"][name]["effective_dose_msv"])
        assert number(cells[1]) == as_printed(summary["scans"][name]["noise_hu"])
        if name != "plan":
            gain = summary["gain"][name]
            assert number(cells[2]) == round(gain, 2)
            assert number(cells[3]) == round(100 / gain - 100)
    warnings = [each.text for each in page.all("ol", "warnings")[0].all("li")]
    assert warnings[: len(summary["warnings"])] == summary["warnings"] != []


def test_the_tiles_and_the_measured_gain_are_the_files(page, verified):
    summary, measured = (
        json.loads((verified / name).read_text()) for name in ("summary.json", "verification.json")
    )
    assert tiles(page["verdict"]) == {
        "Effective dose given": as_printed(summary["effective_dose_msv"]),
        "Noise in the ROI": as_printed(summary["scans"]["plan"]["roi_noise_hu"]),
        "Dose at equal noise": round(100 * summary["dose_ratio_to_shipped"]),
        "The same, measured": round(100 * measured["measured_dose_ratio_to_shipped"]),
    }
    assert tiles(page["modulator"]) == {
        "Predicted gain": round(summary["gain"]["conventional"], 2),
        "Measured gain": round(measured["measured_gain"], 2),
        "Effective dose": as_printed(summary["effective_dose_msv"]),
        "Predicted noise": as_printed(summary["scans"]["plan"]["noise_hu"]),
    }
    ours, theirs, shipped = page["verification"].rows
    assert number(shipped[-1]) == round(1 / measured["measured_dose_ratio_to_shipped"], 2)
    assert number(ours[3]) == as_printed(measured["scans"]["plan"]["roi_noise_hu"])
    assert number(ours[4]) == round(measured["bias_hu"]["plan"], 1)
    interval = "{:.2f} ({:.2f} to {:.2f})".format(measured["measured_gain"], *measured["interval"])
    assert theirs[-1] == interval
    assert len(page["reconstructions"].all("image", "cells")) == 5


def test_every_organ_is_listed_with_the_summarys_doses(page, wedge):
    scans, rows = wedge.summary["scans"], page["organs"].rows
    caption = page["organs"].all("p", "caption")[0].text
    shown = {row[0].removesuffix(" limit 50 mGy"): row[2:5] for row in rows}
    assert {"lungs", "breasts", NAMES["Heart"]} <= set(shown)
    for organ in scans["plan"]["organ_doses_mgy"]:
        doses = [
            scans[name]["organ_doses_mgy"][organ] for name in ("plan", "shipped", "conventional")
        ]
        if cells := shown.get(organ.replace("_", " ")):
            assert list(map(number, cells)) == as_printed(doses)
        else:
            assert organ.replace("_", " ") in caption
            assert max(doses) <= 1.01 * number(caption.partition("Below")[2])


def test_the_bars_are_the_steps(page, wedge):
    steps, bars = wedge.summary["steps"], page["steps"].all("g", "step")
    widths = np.array([float(bar.all("rect")[1].attributes["width"]) for bar in bars])
    assert widths / widths[0] == pytest.approx([step["dose_ratio"] for step in steps], abs=1e-3)
    for step, bar in zip(steps, bars, strict=True):
        assert bar.text.startswith(f"{step['name'].capitalize()} {step['dose_ratio']:.0%}")


def test_the_course_and_the_method_are_the_summarys(page, wedge):
    summary = wedge.summary
    _, ours, theirs, share = page["course"].rows[0]
    peaks_gy = [25 * summary["scans"][name]["peak_dose_mgy"] / 1000 for name in ("plan", "shipped")]
    assert [number(ours), number(theirs)] == as_printed(peaks_gy)
    assert number(share) == round(100 * peaks_gy[0] / 50, 1)
    assert "below TG-180’s threshold of 2.5 Gy" in page["verdict"].text
    method = page["method"].text
    assert number(method.partition("d′ is")[2].replace(",", " ")) == as_printed(
        summary["detectability"]["d_prime"]
    )
    assert f"more than {summary['bound_gain']:.2f}" in method
    assert f"scatter at the detector ({summary['scans']['plan']['scatter_share']:.0%}" in method


@pytest.fixture(scope="module")
def unmodified(scene):
    options = scene.options.changed(device="none", search_protocol=True, search_kvp=(100,))
    return plan_model(ScanModel(scene.transport, scene.acquisition, options))


@pytest.mark.slow
def test_without_a_modulator_the_shipped_scan_is_the_only_baseline(unmodified, tmp_path):
    page = drawn(unmodified, tmp_path)
    assert unmodified.summary["gain"]["conventional"] < 1
    assert page["verdict"].all("div", "better")
    assert "conventional" not in page.all("main")[0].text.lower()
    assert not {"modulator", "sinograms", "beam"} & set(sections(page))
    assert "Plan ÷ shipped" in page["dose"].text


def test_the_settings_sheet_is_the_schedule(unmodified, tmp_path):
    page, program = drawn(unmodified, tmp_path), unmodified.program
    rows = {name: (ours, theirs) for name, ours, theirs in page["console"].rows}
    protocol = program.acquisition.scanner.protocol
    assert [number(each) for each in rows["Voltage"]] == [protocol.kvp, 125]
    assert [number(each) for each in rows["Current"]] == [program.current_ma[0], 15]
    assert number(rows["Pulse"][0]) == program.pulse_ms[0]
    # A TrueBeam's kV source lies 90° behind its gantry.
    assert number(rows["Gantry start"][0]) == (protocol.start_angle_deg + 90) % 360
    assert f"after {abs(protocol.arc_deg):g}°" in rows["Gantry stop"][0]
    blades_cm = [number(word) for word in re.findall(r"[+−][\d.]+", rows["Blades"][0])]
    assert 10 * np.array(blades_cm) == pytest.approx(program.acquisition.field_mm, abs=1)
    marked = [cell.text for cell in page["console"].all("td", "changed")]
    assert marked == [ours for ours, theirs in rows.values() if ours != theirs] != []
    less = unmodified.summary["field_of_view"]["shows_less_of"]
    assert [number(row[1]) for row in page["unseen"].rows] == [
        round(100 * each["share"]) for each in less[:6]
    ]

    start, (room, _) = page["source-path"].all("circle")[0], page["field"].all("image")
    right, down = (
        float(start.attributes[f"c{axis}"])
        - float(room.attributes[axis])
        - float(room.attributes[side]) / 2
        for axis, side in (("x", "width"), ("y", "height"))
    )
    drawn_deg = np.degrees(np.arctan2(right, -down))
    assert np.cos(np.radians(drawn_deg - protocol.start_angle_deg)) > 0.999


def test_a_plan_without_the_keys_of_later_releases_still_draws(verified, tmp_path):
    made = load_plan(verified)
    later = "steps dose_ratio_to_shipped console course field_of_view detectability bound_gain"
    for key in (*later.split(), "task", "noise_model", "warning_codes"):
        del made.summary[key]
    del made.summary["gain"]["shipped"], made.summary["scans"]["shipped"]
    for scan in made.summary["scans"].values():
        del scan["scatter_share"], scan["electronic_share"], scan["roi_noise_hu"]
    page = drawn(made, tmp_path)
    assert "than the conventional scan" in page["verdict"].all("h2")[0].text
    assert "shipped" not in page.all("main")[0].text.lower()
    assert page["verdict"].all("h2")[0].text in sheets(report_pdf(made))[0]


def test_the_pdf_says_all_that_the_page_says(page, wedge, verified):
    texts = sheets(report_pdf(wedge, verified_in=verified))
    assert page["verdict"].all("h2")[0].text in texts[0]
    assert "Moving device" in texts[0]
    assert texts[1].startswith("Settings sheet") and "no longer shows" in texts[1]
    assert texts[2].startswith("Organ doses")
    footer = f"schedule {wedge.schedule.digest[:16]}"
    assert all(footer in text for text in texts)
    whole = "".join("".join(texts).split())
    for tag in ("h2", "h3", "p", "li", "dd", "th", "td", "figcaption"):
        for each in page.all(tag):
            assert "".join(each.text.split()) in whole


@pytest.mark.slow
def test_the_command_writes_the_same_pdf_as_the_library(unmodified, tmp_path):
    save_plan(unmodified, tmp_path)
    done = ffm("report", tmp_path, "--pdf")
    assert (done.returncode, done.stderr) == (0, "")
    assert (tmp_path / "report.pdf").read_bytes() == report_pdf(unmodified)


def test_names_stay_text(page):
    listed = [each.text for each in page["provenance"].all("bdi")]
    assert {name for name in NAMES.values() if name.isprintable()} <= set(listed)
    assert "left\ufffdthgir\ufffd" in listed
    header = [each.text for each in page.all("header")[0].all("dd")]
    assert {"<i>Doe, Jane", PATIENT["id"], NAMES["PTV"]} <= set(header)
    assert [len(page.all(tag)) for tag in ("script", "style", "img", "b", "i")] == [1, 1, 0, 0, 0]
    assert not [name for each in page.all() for name in each.attributes if name.startswith("on")]


def test_it_is_one_file(page):
    addresses = [
        value
        for each in page.all()
        for name, value in each.attributes.items()
        if name in ("href", "src")
    ]
    assert len(addresses) > 20
    assert all(address.startswith("data:") for address in addresses)
    assert not re.search(r"url\(|@import", page.all("style")[0].text)


def test_every_axis_has_a_unit(page):
    labels = {
        words[-1].text
        for axis in page.all("g", "axis")
        if (words := axis.all("text")) and not words[-1].text.startswith("wedge_")
    }
    assert {"Absorbed dose (mGy)", "Predicted noise (HU)", "Current (mA)"} <= labels
    unitless = {label for label in labels if not re.search(r" \(.+\)$", label)}
    assert unitless <= {"Plan ÷ conventional", ""}


@pytest.mark.parametrize("figure", ["dose", "noise"])
def test_maps_share_a_scale_and_the_ratio_points_the_right_way(halved, figure):
    ours, theirs, ratio = (each.pixels for each in halved[figure].all("image")[:3])
    middle = tuple(size // 2 for size in ours.shape[:2])
    assert ours[middle][1] < theirs[middle][1]  # green rises along both palettes
    red, _, blue = ratio[middle]
    assert blue > red + 50


@pytest.fixture(scope="module")
def halved(verified, tmp_path_factory):
    made = load_plan(verified)
    for name in ("dose_mgy", "noise_hu"):
        made.fields[name] = made.fields[f"conventional_{name}"] / 2
    return drawn(made, tmp_path_factory.mktemp("halved"))


def test_without_a_verification_it_says_so(halved):
    assert "No simulated scan has verified" in halved["verdict"].text
    assert "verification" not in sections(halved)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("device", "words"),
    [
        ("aperture", "Control common_shift"),
        ("bowtie", "has no moving part"),
        ("ideal", "cannot be approved for delivery"),
    ],
)
def test_other_devices(scene, device, words, tmp_path):
    options = scene.options.changed(device=device)
    page = drawn(plan_model(ScanModel(scene.transport, scene.acquisition, options)), tmp_path)
    assert words in page.text
    assert ("Approved" in page["signature"].text) == (device != "ideal")
    assert not [each for each in page.all("path") if "nan" in str(each.attributes)]


@pytest.mark.slow
def test_a_helix_on_a_patient_lying_prone_and_feet_first(tmp_path):
    scanner = scanner_preset("diagnostic-ct").with_protocol(frames=60, frame_rate_hz=1000)
    options = PlanOptions(
        roi="PTV", scanner=scanner, device="bowtie", voxel_mm=30, scatter=False, scan_margin_mm=0
    )
    page = drawn(plan(phantom("thorax", 10, position="FFP"), options), tmp_path)
    assert "couch" in page["reading"].text
    assert "helix of pitch 1" in page["provenance"].text
    # Left, right, top and bottom: anatomy hangs as ever, while the room shows how the patient lies.
    assert [each.text for each in page["anatomy"].all("text", "compass")[:4]] == list("RLAP")
    assert [each.text for each in page["profile"].all("text", "compass")] == list("RLPA")


def test_the_verification_of_another_schedule_is_left_out(wedge, folder):
    path = folder / "verification.json"
    path.write_text(path.read_text().replace(wedge.schedule.digest, "0" * 64))
    verdict = drawn(wedge, folder)["verdict"].text
    assert "belongs to another schedule" in verdict
    assert "not verified" in verdict


@pytest.mark.parametrize(
    ("name", "content", "reason"),
    [
        ("verification.json", '{"measured_gain": 1', "VERIFICATION_DAMAGED"),
        ("verification.json", '{"measured_gain": 1}', "VERIFICATION_DAMAGED"),
        ("verification.json", '{"format_version": 2}', "FORMAT_VERSION_UNKNOWN"),
        ("verification.npz", "", "VERIFICATION_DAMAGED"),
    ],
)
def test_a_damaged_verification_leaves_the_old_report(wedge, folder, name, content, reason):
    (folder / name).write_text(content)
    before = {path: path.read_bytes() for path in folder.iterdir()}
    with pytest.raises(InputError, match=name) as refusal:
        write_report(wedge, folder / "report.html")
    assert refusal.value.reason == reason
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_the_command_draws_the_same_page_from_the_folder(folder, tmp_path):
    done = ffm("report", folder, "--out", tmp_path / "copy.html", "--json")
    assert (done.returncode, done.stderr) == (0, "")
    assert json.loads(done.stdout)["report"] == str(tmp_path / "copy.html")
    assert (tmp_path / "copy.html").read_bytes() == (folder / "report.html").read_bytes()


@pytest.mark.parametrize(
    ("out", "remedy"), [("report.html", "--overwrite"), ("summary.json", "such as report.html")]
)
def test_the_command_overwrites_nothing_unasked(folder, out, remedy):
    (folder / out).write_text("signed")
    done = ffm("report", folder, "--out", folder / out)
    assert done.returncode == 2
    assert remedy in done.stderr
    assert (folder / out).read_text() == "signed"


@pytest.fixture(scope="module")
def browser():
    module("playwright")
    from playwright.sync_api import sync_playwright

    chromium = tool("chromium")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium)


@pytest.fixture
def tab(browser, verified):
    """The open report. No error, and no request but for the file itself, may ever appear."""
    address, faults, requests = (verified / "report.html").as_uri(), [], []
    with browser.new_page() as tab:
        tab.on("console", lambda message: faults.append(message.text))
        tab.on("pageerror", faults.append)
        tab.on("request", lambda request: requests.append(request.url))
        tab.goto(address)
        yield tab
        assert tab.title().startswith("Fluence plan")
    assert faults == []
    assert [url for url in requests if not url.startswith("data:")] == [address]


@pytest.mark.slow
def test_the_slider_turns_the_beam_and_shows_that_views_profile(tab, wedge):
    angles_deg, fluence = wedge.fields["angle_deg"], wedge.fields["fluence"]
    tab.focus("#angle")
    for key, view in (("Home", 0), ("ArrowRight", 1), ("End", len(angles_deg) - 1)):
        tab.keyboard.press(key)
        assert number(tab.inner_text("#reading")) == round(angles_deg[view]) % 360

    for angle_deg, towards in ((0, (0, -1)), (90, (1, 0)), (180, (0, 1))):
        view = int(np.cos(np.radians(angles_deg - angle_deg)).argmax())
        tab.locator("#angle").fill(str(view))
        source, patient = (
            np.array([box["x"] + box["width"] / 2, box["y"] + box["height"] / 2])
            for box in (
                tab.locator(selector).first.bounding_box()
                for selector in ("#fan .arrow", "#profile image")
            )
        )
        offset = source - patient
        assert offset / np.hypot(*offset) == pytest.approx(towards, abs=0.1)

        curve = tab.get_attribute("#profile .line.plan:not(.on-dark, .key)", "d")
        down = [float(point.split(",")[1]) for point in curve.split()]
        # The wedge shades every row alike.
        assert np.corrcoef(down, fluence[view].mean(axis=0))[0, 1] < -0.999

        frames = slice(*wedge.fields["frame_edges"][view : view + 2])
        current_ma = number(tab.inner_text("#reading").split("·")[-1])
        assert current_ma == as_printed(wedge.program.current_ma[frames].mean())


@pytest.mark.slow
def test_it_fits_the_page_in_print_and_on_a_phone(tab):
    printed = sheets(tab.pdf(format="A4"))
    (settings,) = (text for text in printed if "Settings sheet" in text)
    assert "no longer shows" in settings and "Organ doses" not in settings
    assert 7 <= len(printed) <= 10
    for media, width in (("print", 695), ("screen", 390)):
        tab.emulate_media(media=media)
        tab.set_viewport_size({"width": width, "height": 900})
        assert tab.evaluate("document.documentElement.scrollWidth") <= width
