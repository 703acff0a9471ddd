"""`pbmstream process`: files planned into jobs, which run on local cores or on Dask."""
