"""From a model and a goal to the fluence that a device delivers."""
