"""Work on a Dask cluster. Dask is an optional extra, and is imported only on connecting."""

from stream_stklip.runs.cluster.connection import connect
from stream_stklip.runs.cluster.shards import ClusterWorkers
from stream_stklip.runs.cluster.storage import SharedFiles, for_a_worker
from stream_stklip.runs.cluster.tasks import Cluster, ClusterLostError

__all__ = ["Cluster", "ClusterLostError", "ClusterWorkers", "SharedFiles", "connect", "for_a_worker"]
