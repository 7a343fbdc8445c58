"""Where independent tasks run: here, on this machine's cores, or on a Dask cluster. The results are the same."""
