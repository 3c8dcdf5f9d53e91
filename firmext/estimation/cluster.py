"""Running draws on a Dask cluster, as joblib's back end."""

import pickle
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from firmext.errors import SpecificationError

_PATIENCE = 600  # seconds to wait for a first worker, which may be in a batch system's queue


@contextmanager
def on_cluster(address: str) -> Iterator[None]:
    """Send the bootstraps and Monte Carlos inside to the Dask scheduler at this address."""
    from joblib import parallel_config

    try:
        from distributed import Client
    except ImportError:
        raise SpecificationError(
            "A cluster needs Dask. Install firmext with its extra 'cluster', or run: "
            "pip install 'dask[distributed]'"
        ) from None
    try:
        client = Client(address, set_as_default=False, timeout=10)
    except (OSError, ValueError) as error:
        raise SpecificationError(
            f"Cannot reach a Dask scheduler at {address!r} ({error}). Give the address that "
            "'dask scheduler' prints, as in tcp://HOST:8786."
        ) from None
    with client, parallel_config(backend="dask", client=client, wait_for_workers_timeout=_PATIENCE):
        yield


class Parcel:
    """A task with its data. On a cluster it travels as a name, since each worker has a copy."""

    def __init__(self, task: Callable[..., Any] | None, name: str | None = None) -> None:
        self._task, self._name = task, name

    def __reduce__(self) -> tuple[Any, ...]:
        return Parcel, (None if self._name else self._task, self._name)

    def open(self) -> Callable[..., Any]:
        if self._task is not None:
            return self._task
        from distributed import get_worker

        plugins: Any = get_worker().plugins
        return pickle.loads(plugins[self._name].content)  # what shipped() sent from our own client


@contextmanager
def shipped(task: Callable[..., Any]) -> Iterator[Parcel]:
    """If joblib is on Dask, send the task once to each worker, including any that join later.

    Scattering it would not do: that copy is lost if the one worker that holds it dies.
    """
    from joblib.parallel import get_active_backend

    client = getattr(get_active_backend()[0], "client", None)
    if client is None:
        yield Parcel(task)
        return
    import cloudpickle
    from distributed import WorkerPlugin

    plugin: Any = WorkerPlugin()
    plugin.content, name = cloudpickle.dumps(task), f"firmext-{uuid.uuid4().hex}"
    client.register_plugin(plugin, name=name)
    try:
        yield Parcel(task, name)
    finally:
        client.unregister_worker_plugin(name)
