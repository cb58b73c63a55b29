"""Even nodes on a smooth fit of a surface."""
