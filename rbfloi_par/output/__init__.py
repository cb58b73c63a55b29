"""The events that record a run: frames, checkpoints, probes and progress."""
