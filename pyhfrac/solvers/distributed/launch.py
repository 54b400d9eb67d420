"""Whether `mpiexec` or `srun` has started this process, and its team."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

from ..team import Team
from .ranks import import_mpi
from .team import together

# The size of the job: from MPICH, Intel MPI and Slurm's PMI; from Open MPI; from MVAPICH.
_SIZES = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "MV2_COMM_WORLD_SIZE")
# A launcher that sets one of these alone tells the size to MPI, and to nobody else.
_CONTACTS = ("PMI_PORT", "PMIX_RANK")


def _announced(*names: str) -> int | None:
    """The first of these variables of the environment that holds a number."""
    return next((int(os.environ[name]) for name in names if os.environ.get(name, "").isdigit()), None)


def _job_size() -> int | None:
    """The number of ranks, if the launcher tells it."""
    # Slurm's count also stands in steps that have no MPI, so it serves only with PMIx.
    if "PMIX_RANK" in os.environ:
        return _announced(*_SIZES, "SLURM_STEP_NUM_TASKS")
    return _announced(*_SIZES)


def in_a_job() -> bool:
    """Whether there are other ranks, or may be."""
    size = _job_size()
    return any(name in os.environ for name in _CONTACTS) if size is None else size > 1


@contextmanager
def world() -> Iterator[Team]:
    """The team of all ranks of the job. For a lone process, MPI is not started."""
    comm = import_mpi().COMM_WORLD if in_a_job() else None
    started = _job_size() or _announced("MPI_LOCALNRANKS") or 1
    if comm is not None and comm.size < started:
        raise OSError(f"{started} ranks were started, but each is alone; use the mpiexec of the MPI that mpi4py loads")
    with together(comm) as team:
        yield team
