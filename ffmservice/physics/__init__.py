"""Spectra, materials, and what a CT number stands for."""
