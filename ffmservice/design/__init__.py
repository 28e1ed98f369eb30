"""The design problem and the engines that solve it."""
