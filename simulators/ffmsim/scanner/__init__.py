"""A scanner, simulated on its own grid and with its own projector. See docs/simulator.md."""
