"""The choice between this machine and a cluster."""

from ffmservice.core.errors import InputError
from ffmservice.service.jobs.pool import Runner
from ffmservice.service.jobs.process import ProcessRunner


def planning_runners(count: int, dask_scheduler: str | None, warm_up: bool) -> list[Runner]:
    """Room for `count` jobs at a time."""
    if dask_scheduler is None:
        return [ProcessRunner("planning", warm_up) for _ in range(count)]
    try:
        from ffmservice.service.jobs.cluster import Cluster, ClusterRunner
    except ImportError as error:
        raise InputError(
            "DASK_MISSING", "A Dask cluster needs the extra: pip install 'ffmservice[dask]'."
        ) from error
    cluster = Cluster(dask_scheduler)
    return [ClusterRunner(cluster, index) for index in range(count)]
