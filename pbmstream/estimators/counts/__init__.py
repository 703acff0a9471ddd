"""Raw counts: their validation, their reduction to histograms, and the vector code for that."""
