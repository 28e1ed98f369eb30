"""Every measured figure in the docs. Each module's `run()` yields its figures."""
