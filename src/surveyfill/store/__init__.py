"""The content-addressed store and its cache."""
