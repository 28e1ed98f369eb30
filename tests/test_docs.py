"""The examples run, and the manual's links and options are real."""

import re
import runpy
import tomllib

import pytest

import ffmservice
from tests.support import ROOT

PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")])


def printed_numbers(example, capsys):
    runpy.run_path(str(ROOT / "examples" / example))
    return [float(number) for number in re.findall(r"\d+\.\d+", capsys.readouterr().out)]


def test_sparing_an_organ_costs_less_noise_than_turning_the_tube_down(capsys):
    free_mgy, free_hu, spared_mgy, spared_hu = printed_numbers("spare_an_organ.py", capsys)
    assert spared_mgy == pytest.approx(0.75 * free_mgy, abs=0.02)
    assert 1 < (spared_hu / free_hu) ** 2 < 1 / 0.75


def test_a_case_from_arrays_is_planned_and_replanned(capsys):
    assert min(printed_numbers("own_arrays.py", capsys)) > 1.2


def test_an_own_matrix_is_solved_with_a_certificate(capsys):
    gain, over_bound = printed_numbers("own_matrix.py", capsys)
    assert gain > 2
    assert 1 <= over_bound <= 1.001


def test_the_options_file_in_the_manual_is_valid():
    text = re.search(r"```toml\n(.*?)```", (ROOT / "docs/planning.md").read_text("utf-8"), re.S)
    assert ffmservice.PlanOptions.parse(tomllib.loads(text[1])).prior.known_support


def test_every_public_name_exists_and_is_in_the_manual():
    text = (ROOT / "docs/python.md").read_text("utf-8")
    for name in ffmservice.__all__:
        assert getattr(ffmservice, name).__name__ == name
        assert f"`{name}" in text


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_links_resolve(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / (target or page.name)
        assert path.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", t.lower()).replace(" ", "-") for t in titles]
