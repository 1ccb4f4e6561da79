"""Workers, Dask, the cache and files. Nothing here knows any statistics."""
