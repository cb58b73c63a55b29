"""Partitioning, halos, and failing together."""
