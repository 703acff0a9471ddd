"""Our own files: recordings, results and the alarm log, and how each is written safely.

Their formats have versions, and every released version keeps opening.
"""
