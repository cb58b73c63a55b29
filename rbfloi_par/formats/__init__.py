"""Reading surfaces, and the data on them, from other programs' files."""
