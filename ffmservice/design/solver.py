"""Where release 0.1.0 kept these names."""

from ffmservice.design.bare.solver import Solution, solve

__all__ = ["Solution", "solve"]
