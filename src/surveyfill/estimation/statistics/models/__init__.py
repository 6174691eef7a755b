"""Regression models, and the margins that they predict."""
