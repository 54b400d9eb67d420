"""Files that VTK itself writes, as it does for ParaView."""

import numpy as np
import pytest
from cases import needs

import pyhfrac as hf
from pyhfrac.mesh.io.files import read_with_fields
from pyhfrac.mesh.io.formats import libraries

pytestmark = [needs("vtkmodules"), pytest.mark.filterwarnings("ignore:.*(cut|merged|ghost|took)")]


def with_field(data):
    """The field is x + 2 y."""
    from vtkmodules.util.numpy_support import numpy_to_vtk

    field = numpy_to_vtk(np.array([data.GetPoint(k) for k in range(data.GetNumberOfPoints())]) @ [1, 2, 0], deep=True)
    field.SetName("heat")
    data.GetPointData().AddArray(field)
    return data


def grid(mesh):
    from vtkmodules.util.numpy_support import numpy_to_vtk
    from vtkmodules.vtkCommonCore import vtkPoints
    from vtkmodules.vtkCommonDataModel import vtkUnstructuredGrid

    data, points = vtkUnstructuredGrid(), vtkPoints()
    points.SetData(numpy_to_vtk(np.pad(mesh.points, [(0, 0), (0, 3 - mesh.dim)]), deep=True))
    data.SetPoints(points)
    for cell in mesh.cells.tolist():
        data.InsertNextCell({1: 3, 2: 5, 3: 10}[mesh.dim], len(cell), cell)
    return with_field(data)


def write(path, data, writer="vtkXMLDataSetWriter", **settings):
    from vtkmodules import vtkIOLegacy, vtkIOXML

    writer = getattr(vtkIOXML if "XML" in writer else vtkIOLegacy, writer)()
    for name, value in {"FileName": str(path), "InputData": data, **settings}.items():
        getattr(writer, f"Set{name}")(value)
    assert writer.Write()
    return path


def check(path, measure):
    mesh, fields, _ = read_with_fields(path, merge=True)
    assert mesh.measure == pytest.approx(measure)
    np.testing.assert_allclose(fields["heat"].ravel(), mesh.points[:, :2] @ [1, 2][: mesh.dim], atol=1e-5)
    return mesh


@pytest.mark.parametrize("mesh", [hf.meshes.interval(0.5), hf.meshes.disc(0.5), hf.meshes.cube(1)], ids=repr)
def test_unstructured_grids_need_no_vtk(mesh, tmp_path, monkeypatch):
    monkeypatch.setattr(libraries, "is_installed", lambda module: False)
    for compressor in 0, 1, 3:
        for size, order in (32, 0), (64, 1):
            settings = {"CompressorType": compressor, "HeaderType": size, "ByteOrder": order}
            path = write(
                tmp_path / "a.vtu", grid(mesh), "vtkXMLUnstructuredGridWriter", EncodeAppendedData=0, **settings
            )
            assert np.array_equal(check(path, mesh.measure).cells, mesh.cells)
    for kind in 1, 2:
        check(write(tmp_path / "a.vtk", grid(mesh), "vtkDataSetWriter", FileType=kind), mesh.measure)


@pytest.mark.parametrize("compressor", [1, 2], ids=["by meshio", "by VTK"])
def test_ghost_cells_are_left_out(compressor, tmp_path):
    data = grid(square := hf.meshes.square(0.5))
    data.AllocateCellGhostArray()
    for cell in np.flatnonzero(square.points[square.cells].mean(axis=1)[:, 0] > 0.5):
        data.GetCellGhostArray().SetValue(cell, 1)
    with pytest.warns(UserWarning, match="left out 8 ghost"):
        check(write(tmp_path / "a.vtu", data, "vtkXMLUnstructuredGridWriter", CompressorType=compressor), 3)


def test_a_turned_image_and_a_polyline(tmp_path):
    from vtkmodules.vtkCommonDataModel import vtkImageData

    image = vtkImageData()
    image.SetDimensions(5, 4, 1)
    image.SetSpacing(0.1, 0.2, 1)
    image.SetDirectionMatrix(0, -1, 0, 1, 0, 0, 0, 0, 1)
    assert check(write(tmp_path / "a.vti", with_field(image)), 0.24).points[:, 0].min() == pytest.approx(
        -0.6, abs=1e-14
    )
    line = grid(hf.meshes.interval(0.5))
    line.Allocate(1)
    line.InsertNextCell(4, 5, range(5))
    assert len(check(write(tmp_path / "a.vtu", line), 2).dofs) == 3


def test_blocks_are_joined_and_a_lost_one_is_noticed(tmp_path, capfd):
    from vtkmodules.vtkCommonDataModel import vtkMultiBlockDataSet

    square, blocks = hf.meshes.square(1), vtkMultiBlockDataSet()
    for k in range(2):
        blocks.SetBlock(k, grid(hf.Mesh(square.points + np.array([2 * k, 0]), square.cells)))
    assert len(check(write(tmp_path / "a.vtm", blocks, "vtkXMLMultiBlockDataWriter"), 8).dofs) == 3
    next(tmp_path.glob("a/*1*.vtu")).unlink()
    with pytest.raises(ValueError, match="cannot be read by VTK"):
        hf.read_mesh(tmp_path / "a.vtm")
    assert capfd.readouterr() == ("", "")


def test_a_series_gives_its_last_time(tmp_path):
    series = hf.evolve(hf.meshes.disc(0.5), 0.5, 1, [0, 0.5])
    series.save(tmp_path / "u.pvd")
    with pytest.warns(UserWarning, match=r"took the last of 2 times, t = 0\.5"):
        assert np.array_equal(read_with_fields(tmp_path / "u.pvd", merge=True)[1]["u"], series[1].values)
