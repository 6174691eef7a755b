"""The cells and letters of `tables`, and the rules of `suppress`."""
