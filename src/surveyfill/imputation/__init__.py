"""Cells, donors and fractions."""
