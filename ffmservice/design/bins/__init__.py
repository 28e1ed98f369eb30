"""Solvers for free bins, and the set of fluences that they search."""
