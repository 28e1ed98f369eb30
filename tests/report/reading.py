"""A report as a tree of elements, read without the code that wrote it."""

import base64
import io
from dataclasses import dataclass, field
from html.parser import HTMLParser

import numpy as np
from PIL import Image
from pypdf import PdfReader

_VOID = {"meta", "link", "input", "br", "img"}


@dataclass
class Node:
    tag: str
    attributes: dict
    children: list = field(default_factory=list)

    def all(self, tag=None, kind=None):
        found = []
        for child in self.children:
            if isinstance(child, Node):
                kinds = child.attributes.get("class", "").split()
                if tag in (None, child.tag) and kind in (None, *kinds):
                    found.append(child)
                found += child.all(tag, kind)
        return found

    def __getitem__(self, name):
        """The element with this id."""
        (node,) = (each for each in self.all() if each.attributes.get("id") == name)
        return node

    @property
    def text(self):
        parts = (each if isinstance(each, str) else f" {each.text} " for each in self.children)
        return " ".join("".join(parts).split())

    @property
    def rows(self):
        """The cells of each row of the first table's body."""
        rows = self.all("tbody")[0].all("tr")
        return [[cell.text for cell in row.all("th") + row.all("td")] for row in rows]

    @property
    def pixels(self):
        data = base64.b64decode(self.attributes["href"].partition(",")[2])
        return np.asarray(Image.open(io.BytesIO(data))).astype(int)


class _Parser(HTMLParser):
    def __init__(self):
        super().__init__()
        self.open = [Node("", {})]

    def handle_starttag(self, tag, attributes):
        node = Node(tag, {name: value or "" for name, value in attributes})
        self.open[-1].children.append(node)
        if tag not in _VOID:
            self.open.append(node)

    def handle_startendtag(self, tag, attributes):
        self.handle_starttag(tag, attributes)
        if tag not in _VOID:
            self.open.pop()

    def handle_endtag(self, tag):
        assert self.open.pop().tag == tag

    def handle_data(self, data):
        self.open[-1].children.append(data)


def read(path):
    parser = _Parser()
    parser.feed(path.read_text(encoding="utf-8"))
    (root,) = parser.open
    return root


def number(text):
    """The first word of a cell."""
    return float(text.split()[0].replace("−", "-").rstrip("%°"))


def sheets(pdf):
    """The text of each page, with single spaces."""
    return [" ".join(page.extract_text().split()) for page in PdfReader(io.BytesIO(pdf)).pages]
