"""What a finished scan achieves, and what to warn of."""
