"""The beam: readings of the dose, the models of its wander, their fit, and the smoother.

A new beam model belongs here.
"""
