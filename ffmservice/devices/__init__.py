"""Models of fluence modulators, and their registry."""
