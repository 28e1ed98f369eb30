"""The patient in the scanner: what each ray tells about the target, and what it costs."""
