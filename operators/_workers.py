"""Getting an operator to the workers once, and running products there."""

import functools
import pickle
import sys
import threading
import uuid
import weakref
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import ExitStack, suppress
from typing import Any

import oplowrank as olr
from operators._common import Array, large_graphs_allowed

_KEPT = 4  # operators in a worker of an executor, which nobody can tell when one is done with
_SCRIPTS = "oplowrank_input_"  # how the modules start in which the command runs a user's files


class Workers:
    """Threads, which share the operator."""

    def __init__(self, A: olr.LinearOperator, client: Any) -> None:
        self.A, self.client = A, client

    def multiply(self, pieces: list[Array], adjoint: bool) -> list[Array]:
        return _results([self.client.submit(_multiply, self.A, X, adjoint) for X in pieces])


def connect(A: olr.LinearOperator, client: Any) -> Workers:
    if isinstance(client, ThreadPoolExecutor):
        return Workers(A, client)
    if isinstance(client, Executor):
        return _Processes(A, client)
    if "distributed" in sys.modules and isinstance(client, sys.modules["distributed"].Client):
        return _Cluster(A, client)
    raise TypeError(
        "Distributed needs a concurrent.futures executor or a distributed.Client (pip install "
        f'"oplowrank[dask]"), not {type(client).__name__}'
    )


def _multiply(A: olr.LinearOperator, X: Array, adjoint: bool) -> Array:
    return A.rmatmat(X) if adjoint else A.matmat(X)


def _results(futures: list[Any]) -> list[Any]:
    try:
        return [future.result() for future in futures]
    except BaseException:
        for future in futures:
            future.cancel()
        raise


class _Parcel:
    """A pickled operator. It is unpickled by the first task to need it, which may take long."""

    _lock = threading.Lock()

    def __init__(self, A: olr.LinearOperator) -> None:
        self.name = f"oplowrank-{uuid.uuid4().hex}"
        self._A: olr.LinearOperator | None = None
        dumps, advice = pickle.dumps, ', or pip install "oplowrank[dask]" for cloudpickle'
        with suppress(ImportError):
            import cloudpickle

            dumps, advice = cloudpickle.dumps, ""
        try:
            self._bytes = dumps(A)
        except (pickle.PicklingError, TypeError, AttributeError) as error:
            raise TypeError(
                f"the operator cannot be pickled, to be sent to other processes ({error}). Let it "
                f"build what it needs on first use, or use a ThreadPoolExecutor{advice}"
            ) from error

    def open(self) -> olr.LinearOperator:
        with self._lock:
            if self._A is None:
                self._A = pickle.loads(self._bytes)
            return self._A


# Executors


_parcels: dict[str, _Parcel] = {}  # in a worker, the least recently used first
_parcels_lock = threading.Lock()


def _multiply_if_held(name: str, parcel: _Parcel | None, X: Array, adjoint: bool) -> Array | None:
    with _parcels_lock:
        if (held := _parcels.pop(name, parcel)) is None:
            return None
        _parcels[name] = held
        if len(_parcels) > _KEPT:
            del _parcels[next(iter(_parcels))]
    return _multiply(held.open(), X, adjoint)


class _Processes(Workers):
    """An executor cannot address a worker, so the first pieces carry the operator, one for each.

    A worker that still lacks it hands its pieces back, and the first of those carry it again.
    """

    def __init__(self, A: olr.LinearOperator, client: Any) -> None:
        super().__init__(A, client)
        self.parcel, self.sent = _Parcel(A), False

    def multiply(self, pieces: list[Array], adjoint: bool) -> list[Array]:
        done: list[Any] = [None] * len(pieces)
        workers = getattr(self.client, "_max_workers", None) or len(pieces)
        carriers, self.sent = 0 if self.sent else workers, True
        while left := [i for i, Y in enumerate(done) if Y is None]:
            submit = functools.partial(self.client.submit, _multiply_if_held, self.parcel.name)
            futures = [
                submit(self.parcel if turn < carriers else None, pieces[i], adjoint)
                for turn, i in enumerate(left)
            ]
            for i, Y in zip(left, _results(futures), strict=True):
                done[i] = Y
            carriers = workers
        return done


# Dask


def _multiply_on_worker(name: str, X: Array, adjoint: bool) -> Array:
    from distributed import get_worker

    return _multiply(get_worker().plugins[name].parcel.open(), X, adjoint)


def _parcel_for_cluster(A: olr.LinearOperator) -> _Parcel:
    """With the code of the command's ``model.py``, since other machines may lack that file."""
    import cloudpickle

    scripts = [module for name, module in sys.modules.copy().items() if name.startswith(_SCRIPTS)]
    with suppress(TypeError), ExitStack() as stack:
        for module in scripts:
            cloudpickle.register_pickle_by_value(module)
            stack.callback(cloudpickle.unregister_pickle_by_value, module)
        return _Parcel(A)
    return _Parcel(A)  # its functions use what cannot be pickled, so the workers must run the file


class _Cluster(Workers):
    """The scheduler keeps the operator in a plugin, and hands it to each worker as it starts."""

    def __init__(self, A: olr.LinearOperator, client: Any) -> None:
        from operators._plugin import Holder

        super().__init__(A, client)
        parcel = _parcel_for_cluster(A)
        self.name = parcel.name
        client.register_plugin(Holder(parcel), name=self.name)
        weakref.finalize(self, _release, client, self.name).atexit = False

    def multiply(self, pieces: list[Array], adjoint: bool) -> list[Array]:
        count, task = len(pieces), functools.partial(_multiply_on_worker, self.name)
        with large_graphs_allowed():
            keys = [f"product-{uuid.uuid4().hex}" for _ in pieces]
            futures = self.client.map(task, pieces, [adjoint] * count, key=keys)
        try:
            return list(self.client.gather(futures))
        except BaseException:
            with suppress(Exception):
                self.client.cancel(futures)
            raise


def _release(client: Any, name: str) -> None:
    """On a thread, since the collector may call this inside the client's own event loop."""

    def unregister() -> None:
        with suppress(Exception):  # the cluster may be gone, and the operator with it
            client.unregister_worker_plugin(name)

    if client.status == "running":
        threading.Thread(target=unregister, daemon=True).start()
