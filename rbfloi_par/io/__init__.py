"""A run's own files: their layout, writing them in slices, their description for ParaView, and `load`."""
