"""An array of counts, whatever file holds it: its axes, its bad pixels and its rows."""
