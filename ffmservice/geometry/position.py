"""How a patient lies in the treatment room."""

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.core.errors import unknown_choice

_TOWARDS_GANTRY = {"HF": (0, 0, 1), "FF": (0, 0, -1)}
_UP = {"S": (0, -1, 0), "P": (0, 1, 0), "DR": (1, 0, 0), "DL": (-1, 0, 0)}

POSITIONS = tuple(end + side for end in _TOWARDS_GANTRY for side in _UP)


def room_axes(position: str) -> Array:
    """[3, 3]: the IEC 61217 fixed axes X, Y and Z, as rows, in patient coordinates."""
    if position not in POSITIONS:
        raise unknown_choice("patient position", position, POSITIONS)
    towards_gantry, up = _TOWARDS_GANTRY[position[:2]], _UP[position[2:]]
    return np.array([np.cross(towards_gantry, up), towards_gantry, up], float)
