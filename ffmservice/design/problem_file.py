"""Where release 0.1.0 kept these names."""

from ffmservice.design.bare.problem_file import load_problem

__all__ = ["load_problem"]
