"""The scatter that the detector sees, worked out without random numbers or the simulator."""
