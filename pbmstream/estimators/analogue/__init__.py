"""The analogue readout: the dose from the noise of a detector whose pulses merge."""
