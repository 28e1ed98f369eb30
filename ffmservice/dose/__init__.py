"""Photon transport, tissue weights, and the dose cost of each bin."""
