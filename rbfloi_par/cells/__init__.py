"""Models of one cell: reading them, compiling their rates, and pacing them alone."""
