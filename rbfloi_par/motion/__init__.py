"""Surfaces that move: the equation on them, when and how their nodes are renewed, and movies."""
