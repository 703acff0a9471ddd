"""The counted readout: pulses that stand apart, turned into electrons."""
