"""Simulated device controllers, which speak controller.proto from a process of their own."""
