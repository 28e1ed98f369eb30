"""The public interface to the bare design problem. See docs/solving.md."""

from ffmservice.design.problem import Problem
from ffmservice.design.problem_file import load_problem
from ffmservice.design.solver import Solution, solve

__all__ = ["Problem", "Solution", "load_problem", "solve"]
