"""What a small file or a few words unfold to is refused before it takes the memory."""

import base64
import gzip
import io
import struct
import subprocess
import sys
import zipfile
import zlib

import pytest
from cases import needs
from samples import put

import pyhfrac as hf
from pyhfrac.mesh.io.formats import ledger

ZEROS = bytes(3_000_000)


@pytest.fixture
def small_limit(monkeypatch):
    monkeypatch.setattr(ledger, "_FREE_BYTES", 1_000_000)


def zipped():
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("points.npy", ZEROS)
    return stream.getvalue()


def packed_vtu():
    """Its table of blocks understates their size."""
    block = zlib.compress(ZEROS)
    text = (base64.b64encode(struct.pack("<4I", 1, 72, 72, len(block))) + base64.b64encode(block)).decode()
    array = f'<Points><DataArray type="Float64" NumberOfComponents="3" format="binary">{text}</DataArray></Points>'
    piece = f'<UnstructuredGrid><Piece NumberOfPoints="3" NumberOfCells="1">{array}</Piece></UnstructuredGrid>'
    return f'<VTKFile type="UnstructuredGrid" compressor="vtkZLibDataCompressor">{piece}</VTKFile>'


def packed_mat():
    block = zlib.compress(ZEROS)
    return b"MATLAB 5.0".ljust(124) + b"\0\1IM" + struct.pack("<II", 15, len(block)) + block


@pytest.mark.parametrize(
    ("name", "make"),
    [("a.msh.gz", lambda: gzip.compress(ZEROS)), ("a.npz", zipped), ("a.vtu", packed_vtu), ("a.mat", packed_mat)],
)
def test_packed_data(name, make, tmp_path, small_limit):
    with pytest.raises(ValueError, match=r"unpacks to more than 1\.\d+ MB, the limit"):
        hf.read_mesh(put(tmp_path, {name: make()}))


GRID = '<Grid><Geometry><DataItem Dimensions="{}" Format="{}">{}</DataItem></Geometry>{}</Grid>'
TOPOLOGY = '<Topology Type="Triangle"><DataItem Dimensions="1 3" DataType="Int">0 1 2</DataItem></Topology>'


@pytest.mark.parametrize(
    "files",
    [
        {"a.vtk": "# vtk DataFile Version 2.0\na\nASCII\nDATASET STRUCTURED_POINTS\nDIMENSIONS 3000 3000 3000\n"},
        {"a.vti": '<VTKFile type="ImageData"><ImageData WholeExtent="0 99999 0 99999 0 0"/></VTKFile>'},
        {"a.vtm": '<VTKFile><DataSet file="b.vtp"/></VTKFile>', "b.vtp": '<Piece NumberOfPoints="2000000000"/>'},
        {"a.xdmf": f"<Xdmf><Domain>{GRID.format('9999999999 3', 'Binary', 'a.xdmf', TOPOLOGY)}</Domain></Xdmf>"},
    ],
    ids=lambda files: next(iter(files)),
)
def test_announced_counts(files, tmp_path):
    with pytest.raises(ValueError, match="announces or unpacks to more than 256 MB"):
        hf.read_mesh(put(tmp_path, files))


@needs("h5py")
@pytest.mark.parametrize("name", ["a.med", "a.mat"])
def test_arrays_that_hdf5_does_not_store(name, tmp_path):
    import h5py

    with h5py.File(tmp_path / name, "w", userblock_size=512) as file:
        file.create_dataset("p", (3, 10**10), float, chunks=(3, 1000))
    with (tmp_path / name).open("r+b") as file:
        file.write(b"MATLAB 7.3")
    with pytest.raises(ValueError, match="announces or unpacks"):
        hf.read_mesh(tmp_path / name)


@pytest.mark.parametrize(
    ("suffix", "line"),
    [
        (".inp", "*Include, input={}\n"),
        (".bdf", "INCLUDE '{}'\n"),
        (".geo", 'Include "{}";\n'),
        (".vtm", '<DataSet file="{}"/>\n'),
    ],
)
def test_includes(suffix, line, tmp_path):
    files = {f"{k}{suffix}": 90 * line.format(f"{k + 1}{suffix}") for k in range(4)} | {f"4{suffix}": "\n"}
    with pytest.raises(ValueError, match="included more than 100 times"):
        hf.read_mesh(put(tmp_path, files))
    with pytest.raises(ValueError, match=r"more than \d+ deep"):
        hf.read_mesh(put(tmp_path, {f"a{suffix}": line.format(f"a{suffix}")}))


def test_references_that_multiply(tmp_path, small_limit):
    grids = [GRID.format("3 3", "XML", "0 0 0 1 0 0 0 1 0", TOPOLOGY).replace("<Grid>", '<Grid Name="0">')]
    for k in range(1, 15):
        references = 9 * f"""<Grid Reference="//Grid[@Name='{k - 1}']"/>"""
        grids.append(f'<Grid Name="{k}" GridType="Collection">{references}</Grid>')
    with pytest.raises(ValueError, match="announces or unpacks"):
        hf.read_mesh(put(tmp_path, {"a.xdmf": f"<Xdmf><Domain>{''.join(grids)}</Domain></Xdmf>"}))


CAPPED = """
import resource, sys
from pyhfrac import cli
resource.setrlimit(resource.RLIMIT_DATA, (2 * 10**9, 2 * 10**9))
status = cli.main(sys.argv[1:])
# Unlike ru_maxrss, this peak is not inherited from the process that runs the tests.
print(open("/proc/self/status").read().partition("VmHWM:")[2].split()[0])
sys.exit(status)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the limit and the unit are Linux's")
@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("eigenpairs square:0.5 -s 0.5 -k 1000000000 --accuracy 0.1", "finding 1000000000 eigenpairs needs"),
        ("eigenpairs square:0.5 -s 0.5 -k 1000000000", "more than the mesh's 9 unknowns"),
        ("solve square:0.5 -s 0.5" + 30 * " --refine all", "give --refine less often"),
        ("info square:0.5" + 30 * " --refine x>0", "give --refine less often"),
    ],
    ids=["k with accuracy", "k", "all", "a place"],
)
def test_words(words, message):
    result = subprocess.run([sys.executable, "-c", CAPPED, *words.split()], capture_output=True, text=True)
    assert (result.returncode, message in result.stderr) == (1, True)
    assert int(result.stdout) < 1_000_000
