"""Work spread over Dask. It knows no astronomy."""
