"""Fork and join for recursive algorithms.

A thread that waits for a task runs any other meanwhile. OpenMP's taskwait runs only the waiting task's own children,
which leaves cores idle on an uneven block tree. The calling thread only watches, so it can show progress and take
Ctrl-C.
"""

from cpython.object cimport PyObject
from cpython.ref cimport Py_XDECREF
from libc.string cimport memmove

from concurrent.futures import ThreadPoolExecutor, wait

from ..._support import blas

cdef extern from "Python.h":
    void PyErr_Fetch(PyObject **, PyObject **, PyObject **)
    void PyErr_NormalizeException(PyObject **, PyObject **, PyObject **)

cdef extern from * nogil:
    """
    #include <sched.h>
    #define atomic_get(p) __atomic_load_n(p, __ATOMIC_ACQUIRE)
    #define atomic_set(p, value) __atomic_store_n(p, value, __ATOMIC_RELEASE)
    #define acquire(lock) while (__atomic_exchange_n(lock, 1, __ATOMIC_ACQUIRE)) sched_yield()
    #define call_unchecked(job, argument) (job)(argument)
    """
    int atomic_get(int *)
    void atomic_set(int *, int)
    void acquire(int *)
    int call_unchecked(Job, void *)
    int sched_yield()


class Cancelled(Exception):
    """Unwinds the other tasks after one has failed."""


cdef class TaskPool:
    """Runs one job and those it forks. The first exception in any of them comes out of `run`."""

    def __init__(self, int threads):
        self.threads = threads

    cdef int run(self, Job job, void *argument, report) except -1:
        """Runs job(argument) on the pool's threads, and calls `report()` a few times a second meanwhile."""
        self.root = Task(job, argument, 0)
        self.queue[0] = &self.root
        self.waiting = 1
        with ThreadPoolExecutor(self.threads, initializer=blas.serial_for_good) as executor:
            try:
                workers = [executor.submit(self.work) for _ in range(self.threads)]
                while wait(workers, timeout=0.2).not_done:
                    report()
            except BaseException:
                atomic_set(&self.failed, 1)
                # A wait in Python would end at a second Ctrl-C, and free what the tasks still use.
                self.work()
                raise
        error = self.error
        self.error = None
        if error is not None:
            raise error
        return 0

    def work(self):
        """What each thread does: it runs tasks until the first job is done."""
        with nogil:
            self.help_until(&self.root.state)

    cdef int check(self) except -1 nogil:
        """Raises if some task has failed."""
        if atomic_get(&self.failed):
            with gil:
                raise Cancelled
        return 0

    cdef int both(self, Job job, void *first, void *second) except -1 nogil:
        """job(first) and job(second), side by side if a thread is free."""
        cdef Task mine = Task(job, first, 0)
        cdef Task offered = Task(job, second, 0)
        cdef bint queued = False
        if self.threads > 1:
            acquire(&self.lock)
            queued = self.waiting < CAPACITY
            if queued:
                self.queue[self.waiting] = &offered
                atomic_set(&self.waiting, self.waiting + 1)
            atomic_set(&self.lock, 0)
        self.execute(&mine)
        if not queued or self.remove(&offered):
            self.execute(&offered)
        self.help_until(&offered.state)
        return self.check()

    cdef Task *remove(self, Task *wanted) noexcept nogil:
        """Takes a task off the queue: the given one, or for NULL the oldest, which tends to be the largest."""
        cdef Task *found = NULL
        cdef int i
        acquire(&self.lock)
        for i in range(self.waiting):
            if not wanted or self.queue[i] == wanted:
                found = self.queue[i]
                memmove(&self.queue[i], &self.queue[i + 1], (self.waiting - i - 1) * sizeof(Task *))
                atomic_set(&self.waiting, self.waiting - 1)
                break
        atomic_set(&self.lock, 0)
        return found

    cdef void execute(self, Task *task) noexcept nogil:
        if not atomic_get(&self.failed) and call_unchecked(task.job, task.argument) < 0:
            with gil:
                keep_first_error(self)
        atomic_set(&task.state, 1)

    cdef void help_until(self, int *flag) noexcept nogil:
        """Runs queued tasks until `flag` is set."""
        cdef Task *task
        while not atomic_get(flag):
            task = self.remove(NULL) if atomic_get(&self.waiting) else NULL
            if task:
                self.execute(task)
            else:
                sched_yield()


cdef void keep_first_error(TaskPool pool) noexcept:
    """Takes the pending exception off this thread, and keeps it unless another came first."""
    cdef PyObject *kind
    cdef PyObject *error
    cdef PyObject *traceback
    PyErr_Fetch(&kind, &error, &traceback)
    PyErr_NormalizeException(&kind, &error, &traceback)
    if not atomic_get(&pool.failed):
        pool.error = <object> error
        atomic_set(&pool.failed, 1)
    Py_XDECREF(kind)
    Py_XDECREF(error)
    Py_XDECREF(traceback)
