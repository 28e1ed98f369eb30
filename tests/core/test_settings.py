import pytest

from ffmservice.core.errors import InputError
from ffmservice.core.settings import Settings


class Tube(Settings):
    angle_deg: float = 0
    filters_mm: tuple[float, ...] = ()


class Machine(Settings):
    name: str = ""
    frames: int = 1
    pulsed: bool = False
    tube: Tube = Tube()


EXPECTED = Machine(
    name="Süd", frames=900, pulsed=True, tube=Tube(angle_deg=14.5, filters_mm=(1, 2))
)
TOML = 'name = "Süd"\nframes = 900\npulsed = true\n[tube]\nangle_deg = 14.5\nfilters_mm = [1,2]\n'


def read(tmp_path, name, text, encoding="utf-8"):
    path = tmp_path / name
    path.write_bytes(text.encode(encoding))
    return Machine.read(path)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("s.toml", TOML),
        ("s.toml", "# Title\n\n" + TOML.replace("\n", "\r\n\r\n")),
        ("s.toml", TOML.replace("14.5", "14,5")),
        ("s.toml", TOML.replace('"Süd"', "“Süd”").replace(" = ", "\xa0=\xa0")),
        ("s.json", EXPECTED.model_dump_json()),
        (
            "s.csv",
            "Our machine;\n\nKey;Value;Unit\nname;Süd\nframes;900\n;\npulsed;TRUE\n"
            "tube.angle_deg;14,5;°\n# Checked!\ntube.filters_mm;[1, 2];mm Al\n",
        ),
    ],
)
def test_spellings_of_one_file_read_alike(tmp_path, name, text, encoding):
    found = read(tmp_path, name, text, encoding)
    assert found == EXPECTED
    assert found.digest() == EXPECTED.digest() != Machine().digest()


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("s.toml", "frams = 3", "unknown key 'frams'. Did you mean 'frames'"),
        ("s.toml", "[tube]\nAngle_Deg = 3", "tube: unknown key .* Did you mean 'angle_deg'"),
        ("s.toml", "frames = 1,250", "line 1.*no thousands separator"),
        ("s.toml", "\nframes: 3", "line 2.*key = value"),
        ("s.toml", "[tube]\nangle_deg = nan", "tube.angle_deg"),
        ("s.json", '{"frames": 3, "frames": 4}', "'frames' is there twice"),
        ("s.json", '{"tube":' * 5000, "cannot be parsed"),
        ("s.csv", "key,value\ntube,1\ntube.angle_deg,2\n", "line 3.*set twice"),
        ("s.csv", "key,value\n,1\n", "line 2: a value has no key"),
        ("s.csv", "key;value;unit\nframes;9;-\ntube.filters_mm;[1];cm\n", "line 3.*given in cm"),
        ("s.csv", "key,value,unit\ntube.angle_deg,0.25,rad\n", "given in rad"),
    ],
    ids=lambda value: value[:20],
)
def test_faults_are_named(tmp_path, name, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, name, text)
