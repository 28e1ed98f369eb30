"""The couch's read-out."""

from ffmservice.core.settings import Settings


class CouchPose(Settings):
    """On the IEC 61217 table-top scales: lateral is X, longitudinal Y and vertical Z."""

    lateral_mm: float = 0.0
    longitudinal_mm: float = 0.0
    vertical_mm: float = 0.0
    rotation_deg: float = 0.0
    pitch_deg: float = 0.0
    roll_deg: float = 0.0
