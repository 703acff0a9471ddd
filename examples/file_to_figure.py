"""From a file of counts to a figure:  python file_to_figure.py counts.npy figure.pdf

The file holds one frame as a (rows, cols, n) array. Set the dwell and the pixel size to your own.
"""

import sys

import numpy as np

import pbmstream

DWELL_S, PIXEL_SIZE_M = 2e-6, 2e-9

counts = np.load(sys.argv[1])
scan = pbmstream.Scan(*counts.shape, dwell_s=DWELL_S, pixel_size_m=PIXEL_SIZE_M)
result = pbmstream.reconstruct(counts, scan=scan)

# Read the summary and any warnings before you trust the picture.
sys.stdout.write(f"{result}\n")
sys.stdout.write(f"wrote {result.save(sys.argv[2], layer='denoised')}\n")
