"""The spec, and the schemas of the input and of every artifact."""
