"""The map's data structures: sparse blocks, distance masks and surface cells."""
