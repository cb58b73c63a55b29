"""The events that record a run or stop it: frames, checkpoints, probes, progress and signals. Also `plot_run`."""
