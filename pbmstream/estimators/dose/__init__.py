"""Readings of the dose from counts: by pixel, by pool and by pairs, and what they can't see."""
