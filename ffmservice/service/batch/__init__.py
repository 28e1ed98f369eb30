"""Planning a cohort without a server, on the same workers."""
