"""Questions about stored runs: what they hold, how they differ, and where a value came from."""
