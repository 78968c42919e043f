"""Files, channels and time points as tasks, run here or on a Dask cluster."""
