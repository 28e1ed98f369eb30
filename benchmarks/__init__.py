"""Benchmarks and validation runs; see docs/benchmarks.md."""
