"""The logbook: an SQLite index of an output folder's results and alarms.

The result files and the alarm log are the truth, and it can be rebuilt from them. Only
`measurement` loads the estimators, so that reading the logbook starts quickly.
"""
