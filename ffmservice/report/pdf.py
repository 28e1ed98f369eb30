"""report.pdf: the HTML page's own elements, typeset by Typst. See docs/report.md."""

import functools
import importlib.util
import json
import re
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any
from xml.etree import ElementTree

import typst

from ffmservice.geometry.case import Patient
from ffmservice.report.templates import asset, footer, rendered

if TYPE_CHECKING:
    from ffmservice.planning.result import Plan

# Matplotlib's DejaVu Sans holds Arabic, Hebrew and the symbols that Noto Sans lacks.
_FONT_FOLDERS = {
    "fontpkg_noto_sans": "files",
    "fontpkg_noto_sans_thai": "files",
    "noto_cjk_sans_jp_regular": "",
    "matplotlib": "mpl-data/fonts/ttf",
}
_MOST_NOTICE_LINES = 12
_MOST_NOTICE_LETTERS = 2400
_LONGEST_TITLE = 160


def report_pdf(plan: "Plan", *, verified_in: Path | str | None = None) -> bytes:
    """The report on A4. The same plan gives the same bytes.

    Args:
        plan: From `plan`, `replan` or `load_plan`.
        verified_in: A folder where `ffm verify` may have left its results, to be included.

    Raises:
        InputError: If that verification is damaged.
    """
    from ffmservice.report.page import report_body

    body = report_body(plan, Path(verified_in) if verified_in else None, still=True)
    digest = plan.schedule.digest
    return _typeset(body, f"Fluence plan {digest[:8]}", footer(plan.patient, digest))


def notice_pdf(title: str, lines: Sequence[str], patient: Patient | None) -> bytes:
    """One page that says why there is no plan. The same arguments give the same bytes.

    Args:
        title: The page's headline.
        lines: Its paragraphs, as plain text. What would not fit the page is cut, and marked so.
        patient: Whom it concerns, if that is known.
    """
    title, shown = _cut(title, _LONGEST_TITLE), list(lines[:_MOST_NOTICE_LINES])
    longest = _MOST_NOTICE_LETTERS
    while sum(min(len(line), longest) for line in shown) > _MOST_NOTICE_LETTERS:
        longest -= 10
    shown = [_cut(line, longest) for line in shown]
    if left_out := len(lines) - len(shown):
        shown.append(f"And {left_out} more.")
    body = rendered("notice.html", title=title, lines=shown, patient=patient)
    return _typeset(body, "No fluence plan", footer(patient) if patient else "")


def _cut(words: str, most: int) -> str:
    return words if len(words) <= most else words[: most - 1] + "…"


def _typeset(body: str, title: str, running: str) -> bytes:
    """The page reaches Typst as data, so no name is ever read as its markup."""
    page = {"title": title, "footer": running, "body": _tree(ElementTree.fromstring(body))}
    # Matplotlib's Last Resort has a placeholder for every letter, so it must come after all others.
    page["fonts"] = sorted(name for name in _fonts().families() if "resort" not in name.lower())
    return typst.compile(
        asset("page.typ").encode(),
        font_paths=_fonts(),
        format="pdf",
        sys_inputs={"page": json.dumps(page)},
    )


def _tree(element: ElementTree.Element) -> dict[str, Any]:
    kinds = [*element.get("class", "").split(), element.get("id", "")]
    children: list[Any] = []
    if element.tag == "svg":
        children.append(_picture(element))
    else:
        children.append(element.text)
        for child in element:
            children += [_tree(child), child.tail]
        children = [re.sub("[ \n]+", " ", c) if isinstance(c, str) else c for c in children if c]
    return {"tag": element.tag, "kinds": kinds, "children": children}


def _picture(svg: ElementTree.Element) -> str:
    """As a file of its own, with the page's styles for figures."""
    alone = ElementTree.Element("svg", svg.attrib, xmlns="http://www.w3.org/2000/svg")
    alone.set("font-family", "Noto Sans, DejaVu Sans, Noto Sans CJK JP")
    ElementTree.SubElement(alone, "style").text = asset("figures.css")
    alone.extend(svg)
    return ElementTree.tostring(alone, encoding="unicode")


@functools.cache
def _fonts() -> typst.Fonts:
    """The installed packages' fonts, then the machine's for any script that those lack."""
    folders = [
        Path(spec.origin).parent / folder
        for package, folder in _FONT_FOLDERS.items()
        if (spec := importlib.util.find_spec(package)) and spec.origin
    ]
    return typst.Fonts(font_paths=list(folders))
