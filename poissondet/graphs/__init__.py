"""Work spread over Dask. No other layer imports `distributed`."""
