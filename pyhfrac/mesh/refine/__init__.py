"""Ways to cut the cells of a mesh, and to join them again."""
