"""How much input is taken. Each limit is checked before the memory is."""

from ffmservice.core.errors import InputError

MAX_FILES = 50_000
MAX_FILE_BYTES = 2 * 2**30
MAX_UNPACKED_BYTES = 16 * 2**30
MAX_VOXELS = 2**29
"""Of one image (512 × 512 × 2048), and of all structures together."""
MAX_STRUCTURES = 2_000
MAX_CONTOUR_POINTS = 10_000_000
MAX_COORDINATE_MM = 10_000.0


def check_limit(what: str, found: float, limit: float, remedy: str) -> None:
    """Refuse `found` if it is over `limit`."""
    if not found <= limit:
        raise InputError(
            "LIMIT_EXCEEDED",
            f"{what} is {found:,.0f}, over the limit of {limit:,.0f}. {remedy}",
            found=found,
            limit=limit,
        )
