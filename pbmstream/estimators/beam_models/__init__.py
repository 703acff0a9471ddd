"""How a beam moves in time: each model, its fit to the readings, and the choice among them.

A new beam model is a module here, which `choice` tries.
"""
