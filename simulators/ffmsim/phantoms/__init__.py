"""Made-up patients: off-centre and asymmetric, so that a mirrored or shifted result shows."""

from ffmsim.phantoms.build import PHANTOMS, phantom

__all__ = ["PHANTOMS", "phantom"]
