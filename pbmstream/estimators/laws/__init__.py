"""The law of a sub-acquisition's count. The rest of the mathematics knows only `interface`."""
