# The columns of a table of blocks, as `h/blocks.py` describes them.

cdef enum:
    ROW, ROWS, COL, COLS, RANK, OFFSET, TABLE_WIDTH
