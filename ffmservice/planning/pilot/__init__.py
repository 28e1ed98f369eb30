"""What a pilot scan adds to a plan: today's anatomy, its own dose, and the couch's place."""
