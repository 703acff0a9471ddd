"""Which row of which frame each line is, for waveforms and time tags alike.

A line's place is frame × rows + row. Lines are counted off into frames, and only three things are
open: the first line's row, what happened in each gap between lines, and where the last line falls.
"""
