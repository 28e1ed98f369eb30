"""Grids, patients, scanners and per-view geometry. See docs/conventions.md."""
