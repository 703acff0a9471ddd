"""A time tagger's events and scan markers, turned into counts."""
