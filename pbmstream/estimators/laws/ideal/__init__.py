"""An ideal detector's law, Neyman Type A: its exact sums, its tables and its maximum."""
