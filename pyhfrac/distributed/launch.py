"""Whether `mpiexec` or `srun` has started this process, and its team if so."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

from .team import Team, import_mpi, together

_SIZES = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE")  # from MPICH, Intel MPI and Slurm's PMI; from Open MPI


def ranks() -> int:
    """As the launcher tells it. Slurm's count also stands in steps that have no MPI, so it serves only with PMIx."""
    names = [*_SIZES, *["SLURM_STEP_NUM_TASKS"] * ("PMIX_RANK" in os.environ)]
    return next((int(os.environ[name]) for name in names if os.environ.get(name, "").isdigit()), 1)


@contextmanager
def world() -> Iterator[Team | None]:
    """MPI is not started for a lone process."""
    comm = import_mpi().COMM_WORLD if ranks() > 1 else None
    if comm is not None and comm.size < ranks():
        raise OSError(f"{ranks()} ranks were started, but each is alone; use the mpiexec of the MPI that mpi4py loads")
    with together(comm) as team:
        yield team
