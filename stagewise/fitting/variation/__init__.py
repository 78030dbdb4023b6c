"""Fits that allow for days and vessels, by averaging over how much those may differ."""
