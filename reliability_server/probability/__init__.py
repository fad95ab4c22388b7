"""Marginals, correlation and random fields."""
