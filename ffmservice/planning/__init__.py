"""From a patient to a schedule."""
