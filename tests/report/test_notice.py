"""The one-page refusal, and names in any script."""

import io
import subprocess
import unicodedata

import pytest
from pypdf import PdfReader

from ffmservice.geometry.case import Patient
from ffmservice.report.pdf import notice_pdf
from tests.report.reading import sheets
from tests.support import tool

NAMES = "Παπαδόπουλος", "Иванова", "山田太郎", "王小东", "홍길동", "محمد", "שרון", "สมชาย", "Nguyễn"


@pytest.mark.parametrize("name", NAMES)
def test_a_name_in_any_script_is_text_with_glyphs_of_its_own(name):
    pdf = notice_pdf("No target", [], Patient(name=name))
    done = subprocess.run([tool("pdftotext"), "-", "-"], input=pdf, capture_output=True, check=True)
    assert name in unicodedata.normalize("NFKC", done.stdout.decode())
    fonts = PdfReader(io.BytesIO(pdf)).pages[0]["/Resources"]["/Font"].values()
    for font in (each.get_object() for each in fonts):
        assert b"\n<0000> <" not in font["/ToUnicode"].get_data().partition(b"beginbfchar")[2]


def test_markup_stays_text():
    lines = ['#read("/x") $a^2$ *b* <c> @d \\ // e', "</p> &amp; {{ 7 * 7 }}"]
    pdf = notice_pdf("= #panic()", lines, Patient(id="]#", name="Doe^Jane", birth_date="19600102"))
    (text,) = sheets(pdf)
    for words in (*lines, "= #panic()", "Doe, Jane", "1960-01-02", "Patient ]#"):
        assert words in text


@pytest.mark.parametrize("lines", [["word " * 5000], ["W" * 900] * 40, ["山" * 900] * 40, ["\0\n"]])
def test_it_is_one_page_and_always_the_same(lines):
    pdf = notice_pdf("why " * 200, lines, None)
    (text,) = sheets(pdf)
    assert ("And 28 more." in text) == (len(lines) == 40)
    assert pdf == notice_pdf("why " * 200, lines, None)
