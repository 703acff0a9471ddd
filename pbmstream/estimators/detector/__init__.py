"""Learning the detector from the counts, and what it leaves unsure of the dose's scale.

The laws themselves belong in `laws`.
"""
