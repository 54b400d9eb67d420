"""Numbers the distinct faces of some cells, by a counting sort on each one's lowest vertex."""

from cython.parallel cimport prange
from libc.stdint cimport int64_t
from libc.stdlib cimport qsort

import numpy as np

cdef enum:
    MOST_INSERTED = 200  # More faces at one vertex are left to qsort.
    VERTICES_AT_ONCE = 1024

ctypedef struct Face:
    int64_t rest  # its second and third vertex, as digits
    int64_t place  # among the faces of all cells


cdef int compare(const void *a, const void *b) noexcept nogil:
    return ((<const Face *> a).rest > (<const Face *> b).rest) - ((<const Face *> a).rest < (<const Face *> b).rest)


cdef void sort(Face *faces, int64_t count) noexcept nogil:
    cdef int64_t i, j
    cdef Face face
    if count > MOST_INSERTED:
        qsort(faces, count, sizeof(Face), compare)
        return
    for i in range(1, count):
        face = faces[i]
        j = i
        while j > 0 and faces[j - 1].rest > face.rest:
            faces[j] = faces[j - 1]
            j -= 1
        faces[j] = face


cdef inline int64_t lowest(const int64_t *cell, const int64_t *corners, int size, int64_t base,
                           int64_t *rest) noexcept nogil:
    """The lowest vertex of a face. It sets `rest`, with zero for a vertex that the face lacks."""
    cdef int64_t a = cell[corners[0]]
    cdef int64_t b = cell[corners[min(1, size - 1)]]
    cdef int64_t c = cell[corners[size - 1]]
    cdef int64_t low = min(a, b, c)
    cdef int64_t high = max(a, b, c)
    rest[0] = (a + b + c - low - high) * base + high if size == 3 else high * base
    return low


cdef void distribute(const int64_t[:, ::1] cells, int64_t first, int64_t stop, const int64_t[:, ::1] corners,
                     int64_t base, int64_t *next_place, Face *faces) noexcept nogil:
    """Puts each face of some cells at the next place of its lowest vertex. Without `faces`, it only counts."""
    cdef int64_t cell, k, vertex, rest
    for cell in range(first, stop):
        for k in range(corners.shape[0]):
            vertex = lowest(&cells[cell, 0], &corners[k, 0], corners.shape[1], base, &rest)
            if faces:
                faces[next_place[vertex]] = Face(rest, cell * corners.shape[0] + k)
            next_place[vertex] += 1


cdef inline bint is_new(const Face *faces, int64_t e) noexcept nogil:
    return e == 0 or faces[e].rest != faces[e - 1].rest


cdef int64_t count_distinct(Face *faces, int64_t count) noexcept nogil:
    """Sorts the faces of one vertex, too."""
    cdef int64_t e
    cdef int64_t distinct = 0
    sort(faces, count)
    for e in range(count):
        distinct += is_new(faces, e)
    return distinct


cdef void record(const Face *faces, int64_t count, int64_t vertex, int64_t base, int64_t first_number,
                 int64_t[:, ::1] vertices, int64_t *numbers) noexcept nogil:
    """Numbers the sorted faces of one vertex, and writes their vertices."""
    cdef int64_t e, k
    cdef int64_t number = first_number - 1
    for e in range(count):
        if is_new(faces, e):
            number += 1
            vertices[number, 0] = vertex
            for k in range(1, vertices.shape[1]):
                vertices[number, k] = faces[e].rest // base if k == 1 else faces[e].rest % base
        numbers[faces[e].place] = number


def number_faces(const int64_t[:, ::1] cells, const int64_t[:, ::1] corners, int64_t base, int threads):
    """The vertices of the distinct faces, and the face of each cell at each row of `corners`, which has up to three.

    All vertices must lie between 0 and `base`. Each thread takes `base` counters.
    """
    cdef int t
    cdef int64_t v
    cdef int64_t[::1] bounds = np.arange(threads + 1) * cells.shape[0] // threads
    cdef int64_t[:, ::1] places = np.zeros((threads, base), np.int64)
    for t in prange(threads, nogil=True, num_threads=threads):
        distribute(cells, bounds[t], bounds[t + 1], corners, base, &places[t, 0], NULL)
    counts = np.asarray(places)
    cdef int64_t[::1] start = np.append(0, np.cumsum(counts.sum(axis=0)))
    places = np.cumsum(counts, axis=0) - counts + start[:base]

    cdef int64_t[:, ::1] room = np.empty((start[base], 2), np.int64)
    cdef Face *faces = <Face *> &room[0, 0]
    cdef int64_t[::1] distinct = np.zeros(base + 1, np.int64)
    for t in prange(threads, nogil=True, num_threads=threads):
        distribute(cells, bounds[t], bounds[t + 1], corners, base, &places[t, 0], faces)
    for v in prange(base, nogil=True, num_threads=threads, schedule="dynamic", chunksize=VERTICES_AT_ONCE):
        distinct[v + 1] = count_distinct(faces + start[v], start[v + 1] - start[v])

    cdef int64_t[::1] first = np.cumsum(distinct)
    cdef int64_t[:, ::1] vertices = np.empty((first[base], corners.shape[1]), np.int64)
    cdef int64_t[::1] numbers = np.empty(start[base], np.int64)
    for v in prange(base, nogil=True, num_threads=threads, schedule="dynamic", chunksize=VERTICES_AT_ONCE):
        record(faces + start[v], start[v + 1] - start[v], v, base, first[v], vertices, &numbers[0])
    return np.asarray(vertices), np.reshape(numbers, (-1, corners.shape[0]))
