"""The processor behind `pbmstream serve`: receiving, recording, refining and publishing.

Its sockets and threads belong here. What is done to a row or a frame belongs in `frames`.
"""
