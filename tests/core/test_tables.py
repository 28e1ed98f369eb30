import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ffmservice.core.errors import InputError
from ffmservice.core.tables import read_table
from ffmservice.devices.calibration import read_calibration
from ffmservice.dose.organs.tables import read_weight_table
from ffmservice.physics.hounsfield import read_hounsfield_table
from ffmservice.physics.spectrum import read_spectrum


def table(tmp_path, text):
    path = tmp_path / "t.csv"
    path.write_text(text, encoding="utf-8")
    return read_table(path, ("name", "weight"))


@pytest.mark.parametrize(
    "text",
    [
        "name,weight\nLung L,0.125\nHeart,1250\n",
        "name;weight\nLung L;0,125\nHeart;1250\n",
        "sep=;\nName;WEIGHT;;\nLung L;0,125;;\n;;;\nHeart;1.250;;\n",
        'name,weight\n"Lung L","0,125"\nHeart,"1 250,0"',
        'name,weight\nLung L,0.125\nHeart,"1,250"\n',
        "Weights, by name\n\n# checked\nname\tweight\n\nLung L\t12.5%\nHeart\t1.25e3\n",
        'name   weight\n"Lung L"   0.125\n  Heart  1250  \n',
        "# name, weight\nLung\xa0L, .125\n# Liver, 3\nHeart, +1250.\n",
        'weight,name,Remarks\n0.125,Lung L,"two\nlines"\nweight,name,Remarks\n1250,Heart\n',
        ",name,weight\n,Lung L,0.125\n,Heart,1'250\n",
    ],
)
def test_spellings_of_one_table_read_alike(tmp_path, text):
    found = table(tmp_path, text)
    assert found.columns["name"] == ("Lung L", "Heart")
    assert found.numbers("weight").tolist() == [0.125, 1250]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name,wieght\na,1\n", "unknown column 'wieght'. Did you mean 'weight'"),
        ("Title\nname;weight;colour\na;1;red\n", "unknown column 'colour'"),
        ("name\na\n", "weight is missing"),
        ("a,1\n", "no header row"),
        ("", "no header row"),
        ("name,weight\n", "no rows"),
        ("name,weight,Weight\na,1,2\n", "twice"),
        ("name,weight\n\na,0,5\n", "line 3, .*decimal comma"),
        ('name,weight\na,"1,250"\n', "line 2: .*may be 1250 or a decimal"),
        ("name;weight\na;1.250\n", "may be 1250 or a decimal"),
        ("name,weight\na,1\nb,nan\n", "line 3: weight is 'nan', not a number"),
        ("weight,name\n1,a\n#DIV/0!,b\n", "line 3: weight is '#DIV/0!'"),
        ("weight;name\n1;a\n#N/A;b\n", "line 3: weight is '#N/A'"),
        ("name,weight\na,1e999\n", "not a number"),
        ("name,weight\na,1_0\n", "not a number"),
        ('name,weight\n"a,1\nb,2\n', "line 2: a quote is never closed"),
    ],
)
def test_faults_are_named(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        table(tmp_path, text).numbers("weight")


@pytest.mark.parametrize(
    ("read", "text"),
    [
        (read_weight_table, "structure,weight\nÖsophagus,0.04\nLung L,1.125\n"),
        (
            lambda path: read_spectrum(path).energies_kev.tolist(),
            "keV,relative_fluence\n30.125,0.25\n60.5,0.75\n",
        ),
        (read_hounsfield_table, "hu,density_g_cm3,material\n-1000,0.001,water\n1000,1.125,water\n"),
        (read_calibration, "level,keV,transmission\n0,60,1\n1.5,60,0.5\n0,90,1\n1.5,90,0.625\n"),
    ],
)
def test_each_kind_of_table_reads_alike_from_a_german_spreadsheet(tmp_path, read, text):
    clean, saved = tmp_path / "clean.csv", tmp_path / "saved.csv"
    clean.write_text(text, encoding="utf-8")
    localised = text.replace(",", ";").replace(".", ",").replace("\n", "\r\n;;\r\n")
    saved.write_bytes(f"Messung vom 3. Mai;;\r\n\r\n{localised}".encode("utf-16"))
    assert read(saved) == read(clean)


@settings(max_examples=200)
@given(st.lists(st.sampled_from(["name", "weight", "1", "250", *',;."\n\t #%-e\0']), max_size=25))
def test_any_text_gives_numbers_or_a_named_error(tmp_path_factory, pieces):
    try:
        found = table(tmp_path_factory.getbasetemp(), "name,weight\n" + "".join(pieces))
        assert len(found.numbers("weight")) == len(found.lines) > 0
    except InputError as error:
        assert "t.csv" in error.message
