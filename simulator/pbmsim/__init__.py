"""The simulator: specimens, beams, detector effects, studies and benchmarks."""
