import pytest

from ffmservice.core.errors import InputError
from ffmservice.dose.organs.tables import read_tissue_table, read_weight_table


def test_tables_as_a_spreadsheet_saves_them(tmp_path):
    path = tmp_path / "table.csv"
    path.write_text("Weights\r\nStructure;Weight\r\nFötus;0,5\r\n\r\nLens, L;0\r\n", "utf-16")
    assert read_weight_table(path) == {"Fötus": 0.5, "Lens, L": 0}
    path.write_text("tissue,structure,Remarks\nheart,OAR 1,checked\nnone,Lung old\n")
    assert read_tissue_table(path) == {"OAR 1": "heart", "Lung old": "none"}


@pytest.mark.parametrize(
    ("read", "text", "message"),
    [
        (read_weight_table, "structure,weight\nA,-1", "line 2: the weight is -1"),
        (read_weight_table, "structure,weight\nA,1\nA,2", "line 3: 'A' is listed again"),
        (read_weight_table, "structure,weight\n,1", "has no name"),
        (read_tissue_table, "structure,tissue\nA,", "write 'none'"),
    ],
)
def test_faults_name_their_line(tmp_path, read, text, message):
    (tmp_path / "table.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read(tmp_path / "table.csv")
