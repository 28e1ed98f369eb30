"""What every engine computes: the image's error as a function of each bin's information.

The paper's symbols: A projects the unknowns, q is the fluence, ρ the transmission, c the dose of
one photon, B picks and weights the unknowns, and λ is the prior precision. A bin's *information*
is w = qρ, the inverse variance of its line integral. H = Aᵀ diag(w) A + λI, and the *loss* is
Tr(B H⁻¹ Bᵀ).
"""

from dataclasses import dataclass
from typing import Protocol

from ffmservice.core.arrays import Array


@dataclass(frozen=True, eq=False)
class Score:
    """The loss at some information w₀, and its slope there.

    The loss is convex. By the paper's Proposition 1 it lies nowhere above
    `loss` + Σ `slope` × w₀ × (w₀ / w − 1), which touches it at w₀.
    """

    loss: float
    slope: Array
    """−∂loss/∂w, in the shape of w and never negative."""
    standard_error: float = 0.0
    """Of `loss`, where it is estimated from random probes."""


class Loss(Protocol):
    """One engine's way to the loss."""

    def score(self, information: Array) -> Score: ...
