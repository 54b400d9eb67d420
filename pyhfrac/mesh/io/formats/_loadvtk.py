"""A script for `libraries.run_apart`: the file that its argument names, as VTK reads it, in one unstructured grid.

VTK reads on after most faults, so its first warning ends the script.
"""

import io
import os
import sys
from pathlib import Path
from typing import Any


def reader_for(path: Path) -> Any:
    from vtkmodules import vtkIOLegacy, vtkIOXML

    if path.suffix.lower() == ".vtkhdf":
        from vtkmodules.vtkIOHDF import vtkHDFReader

        return vtkHDFReader()
    if path.suffix.lower() == ".vtm":
        return vtkIOXML.vtkXMLMultiBlockDataReader()
    if path.suffix.lower() != ".vtk":
        return vtkIOXML.vtkXMLGenericDataObjectReader()
    reader = vtkIOLegacy.vtkGenericDataObjectReader()
    for kind in "Scalars", "Vectors", "Normals", "Tensors", "ColorScalars", "TCoords", "Fields":
        getattr(reader, f"ReadAll{kind}On")()
    return reader


def pieces(data: Any) -> list[Any]:
    if data is None or not data.IsA("vtkCompositeDataSet"):
        return [data] if data is not None and data.IsA("vtkDataSet") else []
    found = []
    walk = data.NewIterator()
    walk.InitTraversal()
    while not walk.IsDoneWithTraversal():
        found += pieces(walk.GetCurrentDataObject())
        walk.GoToNextItem()
    return found


def read_grid(path: Path) -> Any:
    from vtkmodules.vtkCommonCore import vtkLogger, vtkOutputWindow, vtkStringOutputWindow
    from vtkmodules.vtkFiltersCore import vtkAppendFilter

    vtkLogger.SetStderrVerbosity(vtkLogger.VERBOSITY_OFF)
    messages = vtkStringOutputWindow()
    vtkOutputWindow.SetInstance(messages)
    reader = reader_for(path)
    reader.SetFileName(os.fsencode(path))
    reader.Update()
    if complaint := messages.GetOutput().strip():
        sys.exit(" ".join(complaint.partition("\n\n")[0].rpartition("): ")[2].split()))
    parts = pieces(reader.GetOutputDataObject(0))
    if not parts:
        sys.exit("it holds no mesh")
    union = vtkAppendFilter()
    if any(not part.IsA("vtkPointSet") for part in parts):
        union.SetOutputPointsPrecision(union.DOUBLE_PRECISION)
    has_ghosts = any(part.GetCellGhostArray() for part in parts)
    for part in parts:
        if has_ghosts and not part.GetCellGhostArray():  # An array is kept only if all parts have it.
            part.AllocateCellGhostArray()
        union.AddInputData(part)
    union.Update()
    return union.GetOutput()


def main() -> None:
    sys.path[:] = sys.argv[2:]
    import numpy as np
    from vtkmodules.util.numpy_support import vtk_to_numpy

    grid = read_grid(Path(sys.argv[1]))
    if grid.GetNumberOfCells() == 0:
        sys.exit("it has no cells")
    arrays = {
        "points": vtk_to_numpy(grid.GetPoints().GetData()),
        "types": np.fromiter(map(grid.GetCellType, range(grid.GetNumberOfCells())), np.uint8),
        "offsets": vtk_to_numpy(grid.GetCells().GetOffsetsArray()),
        "connectivity": vtk_to_numpy(grid.GetCells().GetConnectivityArray()),
    }
    for place, data in ("point", grid.GetPointData()), ("cell", grid.GetCellData()):
        for array in map(data.GetArray, range(data.GetNumberOfArrays())):
            if array is not None and array.GetName() and not array.IsA("vtkBitArray"):
                arrays[f"{place} {array.GetName()}"] = vtk_to_numpy(array)
    stream = io.BytesIO()
    for array in np.array(list(arrays), str), *arrays.values():
        np.save(stream, array)
    sys.stdout.buffer.write(stream.getbuffer())


if __name__ == "__main__":
    main()
