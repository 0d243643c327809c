"""Plans of steps, run by Dask, called by the CLI and the DAGs alike."""
