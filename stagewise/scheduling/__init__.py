"""Scheduled replanning: timetables, the inbox, and the worker."""
