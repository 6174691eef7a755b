"""One stage a file: artifacts in, a method, artifacts out."""
