"""The lines of a digitised scan signal, and the row of a frame that each one is."""
