"""The examples run, the manual's links are real, and the public names are described."""

import ast
import inspect
import pkgutil
import re
import runpy
import tomllib

import pytest

import ffmservice
from tests.support import ROOT

PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")])
PUBLIC = re.findall(r"^::: (.*)", (ROOT / "docs/reference/python.md").read_text("utf-8"), re.M)


def printed_numbers(example, capsys):
    runpy.run_path(str(ROOT / "examples" / example))
    return [float(number) for number in re.findall(r"\d+\.\d+", capsys.readouterr().out)]


@pytest.mark.slow
def test_sparing_an_organ_costs_less_noise_than_turning_the_tube_down(capsys):
    free_mgy, free_hu, spared_mgy, spared_hu = printed_numbers("spare_an_organ.py", capsys)
    assert spared_mgy == pytest.approx(0.75 * free_mgy, abs=0.02)
    assert 1 < (spared_hu / free_hu) ** 2 < 1 / 0.75


@pytest.mark.slow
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
        assert f"ffmservice.{name}" in PUBLIC


@pytest.mark.parametrize("name", [name for name in PUBLIC if not name.endswith(".Array")])
def test_a_public_name_states_its_arguments_and_result(name):
    thing = pkgutil.resolve_name(name)
    text = inspect.cleandoc(thing.__doc__)
    if inspect.isclass(thing):
        assert not text.startswith(f"{thing.__name__}("), "dataclass made this docstring"
        for member in ast.parse(inspect.getsource(thing)).body[0].body:
            if isinstance(member, ast.FunctionDef) and not member.name.startswith("_"):
                assert ast.get_docstring(member), member.name
        return
    signature = inspect.signature(thing)
    assert re.findall(r"^    \**([a-z_]+):", text, re.M) == list(signature.parameters)
    assert signature.return_annotation is None or re.search("^(Returns|Yields):", text, re.M)


@pytest.mark.parametrize("name", ["PlanOptions", "Limits", "Prior", "Lesion", "CouchPose"])
def test_every_option_is_described(name):
    body = ast.parse(inspect.getsource(getattr(ffmservice, name))).body[0].body
    for field, after in zip(body, [*body[1:], None], strict=True):
        if isinstance(field, ast.AnnAssign):
            assert isinstance(after, ast.Expr), field.target.id


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_links_resolve(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / (target or page.name)
        assert path.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", t.lower()).replace(" ", "-") for t in titles]
