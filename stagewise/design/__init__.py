"""Optimal designs for whole batches of problems: arrays in, arrays out.

Everything here works on a curve's axis of positions c. `planning.dose_problem` turns doses into
those.
"""
