"""`pbmstream report`: a run in words, as CSV and as one HTML page. All of it from the logbook."""
