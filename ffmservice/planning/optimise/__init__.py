"""From a scene and a goal to the fluence that a device delivers."""
