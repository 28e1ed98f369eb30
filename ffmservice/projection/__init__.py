"""Line integrals, their transpose, and the redundancy of rays."""
