"""The couch's read-out."""

from ffmservice.core.settings import Settings


class CouchPose(Settings):
    """The couch's read-out, on the IEC 61217 table-top scales."""

    lateral_mm: float = 0.0
    """Along X."""
    longitudinal_mm: float = 0.0
    """Along Y."""
    vertical_mm: float = 0.0
    """Along Z."""
    rotation_deg: float = 0.0
    """About Z."""
    pitch_deg: float = 0.0
    """About X."""
    roll_deg: float = 0.0
    """About Y."""
