"""The experiment of "Radiation design in computed tomography via convex optimization"."""
