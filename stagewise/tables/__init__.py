"""Files in, bench sheets out."""
