"""All that knows of Dask. Import it only once the data proves to be in Dask."""
