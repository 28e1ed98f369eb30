"""What every layer shares: errors, progress, threads, and users' text files."""
