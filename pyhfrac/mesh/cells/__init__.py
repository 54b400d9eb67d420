"""Arrays of points and simplices, before they are a `Mesh`: their sizes, their faces, and whether they conform."""
