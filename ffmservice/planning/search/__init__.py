"""Choosing the protocol together with the device's controls."""
