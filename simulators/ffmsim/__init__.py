"""A software scanner and device controllers that stand in for hardware."""
