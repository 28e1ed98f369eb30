"""The simulated scanner over gRPC. See docs/simulator.md."""
