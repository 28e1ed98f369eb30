"""The best path for a device's controls and the tube's exposure over the views."""
