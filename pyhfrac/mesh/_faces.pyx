"""Numbers the distinct faces of some cells, by a counting sort on each one's lowest vertex."""

from libc.stdint cimport int64_t
from libc.stdlib cimport qsort

import numpy as np

cdef enum:
    MOST_INSERTED = 200  # More faces at one vertex are left to qsort.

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


def number_faces(const int64_t[:, ::1] cells, const int64_t[:, ::1] corners, int64_t base):
    """The vertices of the distinct faces, and the face of each cell at each row of `corners`, which has up to three.

    All vertices must lie between 0 and `base`.
    """
    cdef int size = corners.shape[1]
    cdef int64_t each = corners.shape[0]
    cdef int64_t cell, k, e, vertex, rest
    cdef int64_t count = 0
    cdef int64_t[::1] start = np.zeros(base + 2, np.int64)
    cdef int64_t[:, ::1] room = np.empty((cells.shape[0] * each, 2), np.int64)
    cdef Face *faces = <Face *> &room[0, 0]
    cdef int64_t[::1] numbers = np.empty(room.shape[0], np.int64)
    cdef int64_t[:, ::1] vertices = np.empty((room.shape[0], size), np.int64)
    with nogil:
        for cell in range(cells.shape[0]):
            for k in range(each):
                start[lowest(&cells[cell, 0], &corners[k, 0], size, base, &rest) + 2] += 1
        for vertex in range(base):
            start[vertex + 2] += start[vertex + 1]
        for cell in range(cells.shape[0]):
            for k in range(each):
                vertex = lowest(&cells[cell, 0], &corners[k, 0], size, base, &rest)
                faces[start[vertex + 1]] = Face(rest, cell * each + k)
                start[vertex + 1] += 1

        for vertex in range(base):
            sort(faces + start[vertex], start[vertex + 1] - start[vertex])
            for e in range(start[vertex], start[vertex + 1]):
                if e == start[vertex] or faces[e].rest != faces[e - 1].rest:
                    vertices[count, 0] = vertex
                    for k in range(1, size):
                        vertices[count, k] = faces[e].rest // base if k == 1 else faces[e].rest % base
                    count += 1
                numbers[faces[e].place] = count - 1
    return np.array(vertices[:count]), np.reshape(numbers, (-1, each))
