"""`attach`: the samples of a live digitiser, sent on as rows."""
