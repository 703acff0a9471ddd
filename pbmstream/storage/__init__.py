"""Recordings, result files, importers and exporters."""
