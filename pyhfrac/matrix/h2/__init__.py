"""H²-matrices: far blocks share nested cluster bases."""
