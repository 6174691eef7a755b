"""The surveyfill command."""
