"""Seeded, random equations on the sphere, and an independent solver that judges ours on them."""
