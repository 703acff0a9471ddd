"""HDF5 files, including those of NeXus, HyperSpy, EMD and MATLAB v7.3."""
