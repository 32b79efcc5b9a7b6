"""Settings that say where and in what pieces the work runs."""

from pydantic import Field, PositiveInt

from poissondet.settings.base import Group


class ClusterSettings(Group):
    """None of these changes a result."""

    workers: PositiveInt | None = None
    """Worker processes of the local cluster. By default one per core."""
    scheduler: str | None = None
    """Address or scheduler file of a running Dask cluster."""
    tile_size: int | None = Field(None, ge=16)
    """Side of a tile in pixels, rounded up to a multiple of 32. By default chosen from memory."""
