"""Reading surfaces and images, and the data on them, from other programs' files and objects."""
