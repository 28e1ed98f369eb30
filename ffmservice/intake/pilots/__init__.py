"""Pilots that are not volumes, and the planning CT that a pilot of any kind updates."""
