"""The law for any `Detector`: its probabilities, and the tables that are made from them."""
