"""The one-page refusal, and names in any script."""

import io
import re
import subprocess
import unicodedata

import pytest
from pypdf import PdfReader

from ffmservice.geometry.case import Patient
from ffmservice.report.pdf import notice_pdf
from tests.report.reading import sheets
from tests.support import tool

NAMES = "Παπαδόπουλος", "Иванова", "山田太郎", "王小东", "홍길동", "محمد", "שרון", "สมชาย", "Nguyễn"


def extracted(pdf, *flags):
    command = [tool("pdftotext"), *flags, "-", "-"]
    done = subprocess.run(command, input=pdf, capture_output=True, check=True)
    return unicodedata.normalize("NFKC", done.stdout.decode())


def has_packaged_fonts_only(pdf):
    fonts = PdfReader(io.BytesIO(pdf)).pages[0]["/Resources"]["/Font"].values()
    names = {re.split("[+-]", font.get_object()["/BaseFont"])[1] for font in fonts}
    return names <= {"NotoSans", "NotoSansThai", "NotoSansCJKjp", "DejaVuSans"}


@pytest.mark.parametrize("name", NAMES)
def test_a_name_in_any_script_is_text_with_glyphs_of_its_own(name):
    pdf = notice_pdf("No target", [], Patient(name=name))
    assert name in extracted(pdf)
    assert has_packaged_fonts_only(pdf)


def test_a_script_that_no_package_holds_takes_another_font_and_stays_text():
    pdf = notice_pdf("No target", [], Patient(name="ཀཁག"))
    assert "ཀཁག" in extracted(pdf)
    assert not has_packaged_fonts_only(pdf)


def test_a_long_id_stays_in_its_column():
    pdf = notice_pdf("No target", [], Patient(id="W" * 64))
    words = re.findall(r'xMin="(\S+)" yMin="(\S+)" xMax="(\S+)".*>(.+)<', extracted(pdf, "-bbox"))
    born = next(float(left) for left, _, _, word in words if word == "Born")
    parts = [(float(end), word) for _, top, end, word in words if "W" in word and float(top) < 400]
    assert "".join(word for _, word in parts) == "W" * 64
    assert max(parts)[0] < born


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
