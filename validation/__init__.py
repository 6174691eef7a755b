"""Simulations with a known truth, run through surveyfill's public API. They write docs/validation.md."""
