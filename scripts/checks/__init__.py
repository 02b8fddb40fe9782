"""The steps of "make check-long" that are written in Python."""
