"""Work on Dask: the connection to a cluster, a lake as its workers open it, and lazy data frames."""
