"""Fluence field modulation for CT: less dose at the same noise."""
