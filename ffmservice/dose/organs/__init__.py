"""From contours and CT numbers to the effective dose of a joule in each voxel."""
