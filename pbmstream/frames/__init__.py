"""Rows to results: assembly, live tracking, refinement, integration and alarms.

Nothing here touches a socket, a file or a clock, so `serve`, `process` and `reconstruct` share it.
"""
