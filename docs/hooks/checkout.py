"""Brings into the site the files outside docs/ that its pages link to.

The pages' links are written for a checkout, so that they also work where it is hosted.
"""

import os
import re
from pathlib import Path

from mkdocs.structure.files import File, Files, InclusionLevel
from mkdocs.structure.pages import Page

ROOT = Path(__file__).resolve().parents[2]
DOCS = ROOT / "docs"
_PAGES = {"index.md": ROOT / "README.md", "contributing.md": ROOT / "CONTRIBUTING.md"}
_LINK = re.compile(r"(?<=\]\()(?!\w+:)[^)#]+")


def on_files(files: Files, config: object) -> Files:
    for uri, path in _PAGES.items():
        files.append(File.generated(config, uri, content=path.read_text("utf-8")))
    linked = {
        (_source(page).parent / link).resolve()
        for page in files.documentation_pages()
        for link in _LINK.findall(page.content_string)
    }
    for path in sorted(linked - set(_PAGES.values())):
        if path.is_file() and not path.is_relative_to(DOCS):
            title, text = path.relative_to(ROOT).as_posix(), path.read_text("utf-8")
            content = f"---\nsearch: {{exclude: true}}\n---\n# {title}\n\n"
            content += f"````{path.suffix[1:]}\n{text}````\n"
            hidden = InclusionLevel.NOT_IN_NAV
            files.append(File.generated(config, _uri(path), content=content, inclusion=hidden))
    return files


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    def in_site(link: re.Match[str]) -> str:
        target = _uri((_source(page.file).parent / link[0]).resolve())
        return Path(os.path.relpath(target, Path(page.file.src_uri).parent)).as_posix()

    return markdown if page.file.src_uri.startswith("source/") else _LINK.sub(in_site, markdown)


def _source(page: File) -> Path:
    return _PAGES.get(page.src_uri, DOCS / page.src_uri)


def _uri(path: Path) -> str:
    if path.is_relative_to(DOCS):
        return path.relative_to(DOCS).as_posix()
    listing = f"source/{Path(os.path.relpath(path, ROOT)).as_posix()}.md"
    return next((uri for uri, source in _PAGES.items() if source == path), listing)
