"""The analogue readout: sums of samples, for pulses that merge or show no peaks."""
