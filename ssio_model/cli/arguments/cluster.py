"""`--scheduler`: from the address of a Dask cluster to an executor."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING

from ssio_constraints.errors import ModelError
from ssio_constraints.wording import plain

if TYPE_CHECKING:
    from ssio_model.engine.settings import Settings

_PATIENCE = 10  # seconds for the scheduler to answer, and again for its first worker to join


@contextmanager
def on_cluster(settings: "Settings", address: str | None) -> Iterator["Settings"]:
    """The cluster is left running."""
    if address is None:
        yield settings
        return
    from ssio_model.engine.settings import MOST_WORKERS

    if (settings.workers or 1) > 1:
        raise ModelError("--scheduler takes the place of --workers. Give one or the other.")
    try:
        from distributed import Client
    except ImportError:
        raise ModelError("--scheduler needs Dask. Install it with: pip install 'ssio-model[dask]'") from None
    if not address.strip():  # Dask would start a cluster of its own
        raise ModelError("--scheduler needs an address, such as tcp://127.0.0.1:8786.")
    try:
        client = Client(address, timeout=_PATIENCE, set_as_default=False)
    except (OSError, ValueError, RuntimeError) as error:
        raise ModelError(f"Can't reach a Dask scheduler at {plain(address)}: {plain(error)}") from None
    with client:
        try:
            client.wait_for_workers(1, timeout=_PATIENCE)
        except TimeoutError:
            raise ModelError(f"The Dask scheduler at {plain(address)} has no workers.") from None
        threads = min(max(sum(client.nthreads().values()), 1), MOST_WORKERS)
        yield replace(settings, workers=threads, executor=client.get_executor(pure=False))
