"""Example surveys."""
