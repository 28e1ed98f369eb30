"""One patient in one scan, as the optimiser sees them: B, ρ and c on the design sinogram."""
