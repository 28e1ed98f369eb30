"""The files that a scanner and a planning system would write."""
