"""The yield at a given dose: TRML with its error, and the closed forms."""
