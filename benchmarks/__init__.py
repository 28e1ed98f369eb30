"""Benchmarks and validation runs; see docs/validation/index.md."""
