"""Where release 0.1.0 kept these names."""

from ffmservice.design.bare.problem import Problem

__all__ = ["Problem"]
