"""Typing the raw values, and applying edit rules."""
