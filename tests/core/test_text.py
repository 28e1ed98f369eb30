import pytest

from ffmservice.core import text
from ffmservice.core.errors import InputError
from ffmservice.core.text import read_text

SAMPLE = "name,weight\nÖsophagus,0.04\nGröße,1\n"


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize(
    "encoding",
    ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "cp1252"],
)
def test_every_usual_encoding_reads_alike(tmp_path, encoding, line_end):
    path = tmp_path / "t.csv"
    path.write_bytes(SAMPLE.replace("\n", line_end).encode(encoding))
    assert read_text(path) == SAMPLE


@pytest.mark.parametrize(
    "data",
    [
        "a\nЛёд".encode("cp1251"),
        "a\n食道".encode("gbk"),
        "a\n肺".encode("gbk"),
        "ä\n".encode() + b"f\xebe",
    ],
)
def test_a_code_page_that_would_be_a_guess_is_refused_with_its_line(tmp_path, data):
    path = tmp_path / "t.csv"
    path.write_bytes(data)
    with pytest.raises(InputError, match=r"line 2.*Save the file as UTF-8"):
        read_text(path)


def test_a_workbook_is_refused_with_the_remedy(tmp_path):
    path = tmp_path / "t.xlsx"
    path.write_bytes(b"PK\3\4\x14\0\0\0\x08\0rest")
    with pytest.raises(InputError, match="as CSV"):
        read_text(path)


def test_missing_and_oversized_files_are_named(tmp_path):
    path = tmp_path / "t.csv"
    with pytest.raises(InputError, match=r"Cannot read .*t\.csv"):
        read_text(path)
    with path.open("wb") as file:
        file.truncate(text.MAX_TEXT_BYTES + 1)
    with pytest.raises(InputError, match="limit"):
        read_text(path)
