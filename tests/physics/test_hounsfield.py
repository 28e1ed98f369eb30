import numpy as np
import pytest

from ffmservice.core.errors import InputError
from ffmservice.physics.hounsfield import HounsfieldTable


def table(materials):
    count = len(materials)
    values = {"hu": range(count), "density_g_cm3": [1] * count, "material": materials}
    return HounsfieldTable.parse(values)


def test_every_row_of_a_long_table_keeps_its_material():
    water, bone = "Water, Liquid", "Bone, Cortical (ICRP)"
    shares = table([water] * 299 + [bone]).water_and_bone(np.array([43, 299]))
    np.testing.assert_allclose(shares, [[1, 0], [0, 1 / 1.85]], atol=1e-4)


@pytest.mark.parametrize("mix", ["0 Fe", "-1 Fe + 2 Ca", "nan Fe", "1 Fe + nan Ca", "inf Fe"])
def test_a_mix_with_impossible_shares_is_refused(mix):
    with pytest.raises(InputError, match="zero or more"):
        table([mix, "Fe"])
