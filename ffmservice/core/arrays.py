"""Names for array types."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
"""An array whose shape and type the docstring at hand gives."""

Vector3 = tuple[float, float, float]
