"""A first spec for a file, from what its names, labels and values suggest."""
