"""Heavy work, kept out of the server's own process: in workers on this machine, or on Dask."""
