"""Many cases, on cores or on Dask, and their store."""
