"""Optimal designs for whole batches of problems: arrays in, arrays out.

Everything here works on a curve's own axis c, and knows nothing of doses or data.
"""
