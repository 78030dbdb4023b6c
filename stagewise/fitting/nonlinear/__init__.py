"""Fits of the curves that are given by a formula, which need no starting values."""
