"""The sample design, its replicates, and factored weights."""
