"""The ranks of a communicator, which either all go on or all raise.

Before each exchange the ranks agree, in one small reduction, that none has failed and that all are at the same step. A
rank that raises joins the next agreement as failed, so none is left waiting for it. It also sends an alarm, which ends
the others' long native work. Only an exception within an exchange cannot be agreed on, and aborts the job.
"""

import importlib
import os
import sys
import time
import traceback
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..._support import runtime

Parcel = TypeVar("Parcel")

_ALARM, _DATA = range(2)
_PATIENCE = 0.002  # seconds before a rank that waits stops spinning, and leaves its core to others
_SAME_FLOATS = 1e-12
_KINDS = (KeyboardInterrupt, MemoryError, ImportError, OSError, np.linalg.LinAlgError, TypeError, ValueError)


class _Stop(BaseException):
    """Another rank has failed."""


class _Failure(NamedTuple):
    kind: type[BaseException]
    message: str


def import_mpi() -> Any:
    """Starts MPI, unless the caller has."""
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:  # mpi4py raises the second if it finds no MPI library.
        reason = str(error).partition("\n")[0]
        raise ImportError(f"MPI needs mpi4py and an MPI library ({reason}); pip install mpi4py mpich") from error
    return MPI


class Ranks:
    """The exchanges between the ranks. Every rank must call the same methods in the same order."""

    def __init__(self, comm: Any) -> None:
        self._mpi = import_mpi()
        self._stopped = False
        # With a communicator of their own, our messages never meet the caller's.
        self._comm, request = comm.Idup()
        self._wait([request])
        # Plain pickles end at 2 GiB.
        self._objects = importlib.import_module("mpi4py.util.pkl5").Intracomm(self._comm)
        self.rank: int = comm.rank
        self.size: int = comm.size
        self.bytes_sent = 0  # by `swap`

    @contextmanager
    def attempt(self) -> Iterator[None]:
        """A block that ends on all ranks with an exception, or on none. After either, the team can go on."""
        try:
            yield
            self.barrier()
        except _Stop as stop:
            error = self.settle(None)
            # The work that was finished stays with the exception.
            vars(error).update(vars(stop))
            raise error from None
        except BaseException as own:
            self.settle(own)
            raise
        finally:
            self._stopped = False

    def barrier(self) -> None:
        with self._step("barrier"):
            pass

    def total(self, value: Any) -> Any:
        """The sum over the ranks, of a number or an array."""
        values = np.array(value)
        with self._step(f"sum of {values.size}"):
            self._wait([self._comm.Iallreduce(self._mpi.IN_PLACE, values.reshape(-1))])
        return values[()]

    def each(self, parcel: Parcel) -> list[Parcel]:
        """The parcel of each rank, on every rank."""
        with self._step("gather"):
            return self._objects.allgather(parcel)

    def deliver(self, parcels: Mapping[int, Parcel]) -> dict[int, Parcel]:
        """Sends parcels, which are given by their destination, and returns those for this rank, by their origin."""
        # A rank's parcel for itself is not copied.
        outgoing = [None if rank == self.rank else parcels.get(rank) for rank in range(self.size)]
        with self._step("delivery"):
            received = self._objects.alltoall(outgoing)
        received[self.rank] = parcels.get(self.rank)
        return {rank: parcel for rank, parcel in enumerate(received) if parcel is not None}

    def swap(self, title: str, outgoing: Mapping[int, np.ndarray], incoming: Mapping[int, np.ndarray]) -> None:
        """Sends and fills contiguous arrays, between those ranks alone that name each other."""
        with self._step(title):
            receipts = [self._comm.Irecv(array, rank, _DATA) for rank, array in incoming.items()]
            self._wait(receipts + [self._comm.Isend(array, rank, _DATA) for rank, array in outgoing.items()])
        self.bytes_sent += sum(array.nbytes for array in outgoing.values())

    def require_same(self, **arguments: Any) -> None:
        """Raises on all ranks unless they pass the same. Floats may differ by their rounding, as on different CPUs."""
        first, *others = self.each({name: _fingerprint(value) for name, value in arguments.items()})
        for rank, other in enumerate(others, 1):
            for name, (exact, rough, scale) in other.items():
                if exact != first[name][0] or abs(rough - first[name][1]) > _SAME_FLOATS * scale:
                    raise ValueError(f"every rank must pass the same {name}, but rank {rank} differs from rank 0")

    def fair_shares(self) -> tuple[int, int]:
        """This rank's number of threads, and the number of ranks on its machine.

        Ranks that may run on the same cores share them, unless `OMP_NUM_THREADS` is set.
        """
        host = self._mpi.Get_processor_name()
        cores = runtime.cores() or {0}
        neighbours = [theirs for name, theirs in self.each((host, cores)) if name == host]
        rivals = 1 if "OMP_NUM_THREADS" in os.environ else sum(bool(theirs & cores) for theirs in neighbours)
        return max(1, runtime.threads() // rivals), len(neighbours)

    def listen(self) -> None:
        """Raises if another rank has failed. Any rank may call it at any time."""
        if self._comm.Iprobe(tag=_ALARM):
            raise _Stop

    def settle(self, error: BaseException | None) -> BaseException:
        """Tells the others of this rank's error, if any. Returns an exception like that of the first that failed."""
        with self._or_abort():
            nothing = np.empty(0)
            others = [rank for rank in range(self.size) if rank != self.rank]
            alarms = [self._comm.Isend(nothing, rank, _ALARM) for rank in others if error is not None]
            if not self._stopped:
                self._agree("", failed=True)
            failures = self._comm.allgather(None if error is None else _describe(error, self.rank))
            self._wait(alarms + [self._comm.Irecv(nothing, rank, _ALARM) for rank in others if failures[rank]])
        first = next(filter(None, failures), _Failure(RuntimeError, "the ranks have taken different steps"))
        return first.kind(first.message)

    def close(self) -> None:
        self._comm.Free()

    @contextmanager
    def _step(self, title: str) -> Iterator[None]:
        """An exchange, which takes place only once all ranks have agreed to it."""
        with self._or_abort():
            self._stopped = not self._agree(title, failed=False)
            if not self._stopped:
                yield
        if self._stopped:
            raise _Stop

    def _agree(self, title: str, *, failed: bool) -> bool:
        """Whether no rank has failed, and all are at the step of this title."""
        code = zlib.crc32(title.encode())
        votes = np.array([failed, code, -code], np.int64)
        self._wait([self._comm.Iallreduce(self._mpi.IN_PLACE, votes, self._mpi.MAX)])
        return votes.tolist() == [0, code, -code]

    def _wait(self, requests: list[Any]) -> None:
        start = time.perf_counter()
        while not self._mpi.Request.Testall(requests):
            if time.perf_counter() - start < _PATIENCE:
                os.sched_yield()
            else:
                time.sleep(_PATIENCE / 20)

    @contextmanager
    def _or_abort(self) -> Iterator[None]:
        try:
            yield
        except BaseException as error:
            message = traceback.format_exception_only(error)[-1].strip()
            print(f"pyhfrac: error: on rank {self.rank}, within an exchange: {message}", file=sys.stderr, flush=True)
            self._comm.Abort(130 if isinstance(error, KeyboardInterrupt) else 1)


def _describe(error: BaseException, rank: int) -> _Failure:
    """The error in built-in terms, since its own class may not survive a pickle."""
    kind = next((kind for kind in _KINDS if isinstance(error, kind)), RuntimeError)
    text = str(error) if isinstance(error, kind) and str(error) else traceback.format_exception_only(error)[-1].strip()
    return _Failure(kind, f"on rank {rank}: {text}")


def _fingerprint(value: Any) -> tuple[object, float, float]:
    """What must be equal, a random projection that must be close, and the scale of its rounding."""
    if callable(value):
        value = value()
    if isinstance(value, list):
        value = np.array(value)
    if not isinstance(value, np.ndarray):
        return value, 0.0, 0.0
    if value.dtype == complex:
        return _fingerprint(np.stack([value.real, value.imag]))
    if value.dtype != float:
        return (value.shape, zlib.crc32(value.tobytes())), 0.0, 0.0
    terms = value.ravel() * np.random.default_rng(0).random(value.size) / max(value.size, 1)
    return value.shape, float(terms.sum()), float(np.abs(terms).sum())
