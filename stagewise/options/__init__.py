"""Each option, declared once. Its flag, HTTP schema, form field, help and stored JSON follow.

Nothing here imports numpy, so that `stagewise --help` answers at once.
"""
