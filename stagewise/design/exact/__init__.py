"""Exact designs: whole numbers of subjects, from either solver's problem."""
