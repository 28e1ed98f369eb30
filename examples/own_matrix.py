"""Solve the paper's problem for your own projection matrix, to a certified 0.1%."""

import numpy as np

import ffmservice as ffm

# Parallel rays through a disc of 16 × 16 pixels.
y, x = (np.indices((16, 16)) - 7.5).reshape(2, -1)
angles, offsets = np.linspace(0, np.pi, 36, endpoint=False), np.arange(-11.25, 11.5, 0.75)
across = np.outer(np.cos(angles), x) + np.outer(np.sin(angles), y)
A = np.maximum(1 - np.abs(across[:, None] - offsets[:, None]), 0).reshape(-1, x.size)

attenuation = 0.2 * (np.hypot(x, y) < 7.5)
sensitivity = 1 + 9 * (np.hypot(x - 3, y + 3) < 2.5)
rho, c = np.exp(-A @ attenuation), A @ (attenuation * sensitivity)
roi, uniform = np.hypot(x + 3, y) < 2.5, np.full(len(A), 1e5)

problem = ffm.Problem(A, rho, c, roi=roi, budget=c @ uniform, lam=1e3, lower=1e2, upper=2e6)
solution = ffm.solve(problem, gap=0.001)

covariance = np.linalg.inv(A.T * (uniform * rho) @ A + 1e3 * np.eye(x.size))
print(f"gain over uniform fluence: {covariance.diagonal()[roi].sum() / solution.loss:.2f}")
print(f"loss over its lower bound: {solution.loss / solution.lower_bound:.4f}")
