"""Where long work runs: threads, a Dask cluster, and reports of progress."""
