"""Totals over imputed data, and the estimates made from them."""
