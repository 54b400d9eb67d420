ctypedef int (*Job)(void *argument) except -1 nogil

ctypedef struct Task:
    Job job
    void *argument
    int state

cdef enum:
    CAPACITY = 1024


cdef class TaskPool:
    cdef (Task *)[CAPACITY] queue
    cdef int waiting, lock, failed, threads
    cdef Task root
    cdef object error

    cdef int both(self, Job job, void *first, void *second) except -1 nogil
    cdef int check(self) except -1 nogil
    cdef int run(self, Job job, void *argument, report) except -1
    cdef Task *remove(self, Task *wanted) noexcept nogil
    cdef void execute(self, Task *task) noexcept nogil
    cdef void help_until(self, int *flag) noexcept nogil
