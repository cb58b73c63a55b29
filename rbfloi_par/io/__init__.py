"""Readers, results and pictures."""
