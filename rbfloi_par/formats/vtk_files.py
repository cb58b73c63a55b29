"""Legacy and XML VTK files, through VTK's own readers."""

import re
import tempfile
import warnings
from typing import Any

import numpy as np

from .._errors import InputError
from .._types import Array
from .cells import fans, with_cells
from .contents import Contents
from .extras import optional
from .placement import Placement
from .text import decode, plain_numbers

# By VTK's number. A grid with any other kind of cell is left to VTK's own filter.
_KINDS = {1: "vertex", 3: "line", 21: "line", 5: "triangle", 9: "quad", 22: "triangle6", 23: "quad8", 28: "quad9"}
_KINDS |= {10: "tetra", 12: "hexahedron", 13: "wedge", 14: "pyramid"}
_KINDS |= {24: "tetra10", 25: "hexahedron20", 29: "hexahedron27", 26: "wedge15", 32: "wedge18", 27: "pyramid13"}


def read_vtk(data: bytes, path: str) -> Contents:
    optional("vtkmodules", "a VTK file", "vtk")
    from vtkmodules.vtkCommonCore import vtkLogger, vtkOutputWindow, vtkStringOutputWindow

    # VTK reports damage only in its log, and goes on with whatever the memory held.
    log = vtkStringOutputWindow()
    shown = vtkOutputWindow.GetInstance()
    verbosity = vtkLogger.GetCurrentVerbosityCutoff()
    vtkOutputWindow.SetInstance(log)
    vtkLogger.SetStderrVerbosity(vtkLogger.VERBOSITY_OFF)
    try:
        mesh = _read(data, path)
    finally:
        vtkOutputWindow.SetInstance(shown)
        vtkLogger.SetStderrVerbosity(verbosity)
    if complaint := re.search(r"line \d+\s+(?:\w+ \(\w+\): )?(.*)", log.GetOutput()):
        raise InputError(f"it is cut short or damaged; VTK says: {complaint[1][:200]}")
    if mesh is not None and (mesh.IsA("vtkImageData") or mesh.IsA("vtkRectilinearGrid")):
        raise InputError("it is a regular grid, which is not read from VTK: save it as NRRD, NIfTI or TIFF")
    return vtk_contents(mesh)


def vtk_contents(mesh: Any) -> Contents:
    """Of one of VTK's data sets, which PyVista's are too."""
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkFiltersCore import vtkTriangleFilter

    if mesh is None or not mesh.IsA("vtkPointSet") or not mesh.GetNumberOfPoints():
        raise InputError("it holds no points")
    normals = mesh.GetPointData().GetNormals() or mesh.GetPointData().GetArray("Normals")
    contents = Contents(vtk_to_numpy(mesh.GetPoints().GetData()).copy(), normals and vtk_to_numpy(normals).copy())
    contents.data = _arrays(mesh.GetPointData(), normals)
    if (space := mesh.GetFieldData().GetAbstractArray("SPACE")) and space.IsA("vtkStringArray"):  # 3D Slicer's mark
        contents.placement = Placement("mm", space.GetValue(0))
    if mesh.IsA("vtkUnstructuredGrid") and mesh.GetNumberOfCells():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)  # its successor is not in VTK 9.2
            kinds = vtk_to_numpy(mesh.GetCellTypesArray())
        if set(np.unique(kinds).tolist()) <= set(_KINDS):
            ends, nodes = _cell_lists(mesh.GetCells())
            groups = {kind: np.flatnonzero(kinds == kind) for kind in np.unique(kinds).tolist()}
            blocks = [
                (_KINDS[k], nodes[ends[c, None] + np.arange(ends[c[0] + 1] - ends[c[0]])], c) for k, c in groups.items()
            ]
            return with_cells(contents, blocks, _arrays(mesh.GetCellData(), mesh.GetCellData().GetNormals()))
    if not mesh.IsA("vtkPolyData"):
        mesh = _outer_faces(mesh)
    if mesh.GetNumberOfStrips():
        splitter = vtkTriangleFilter()
        splitter.SetInputData(mesh)
        splitter.Update()
        mesh = splitter.GetOutput()
    if mesh.GetNumberOfPolys():
        ends, nodes = _cell_lists(mesh.GetPolys())
        contents.triangles, source = fans(nodes, np.diff(ends))
        source += mesh.GetNumberOfVerts() + mesh.GetNumberOfLines()
        cells = mesh.GetCellData()
        contents.cell_data = {name: values[source] for name, values in _arrays(cells, cells.GetNormals()).items()}
        if original := mesh.GetPointData().GetArray("rbfloi_rows"):
            contents.triangles = vtk_to_numpy(original)[contents.triangles]
    return contents


def _cell_lists(cells: Any) -> tuple[Array, Array]:
    from vtkmodules.util.numpy_support import vtk_to_numpy

    ends, nodes = (
        vtk_to_numpy(part).astype(np.int64) for part in (cells.GetOffsetsArray(), cells.GetConnectivityArray())
    )
    return ends, nodes


def _arrays(attributes: Any, normals: Any = None) -> dict[str, Array]:
    from vtkmodules.util.numpy_support import vtk_to_numpy

    arrays: dict[str, Array] = {}
    for number in range(attributes.GetNumberOfArrays()):
        array = attributes.GetAbstractArray(number)
        name = array.GetName() or f"array_{len(arrays)}"
        if array.IsA("vtkStringArray") and array.GetNumberOfComponents() == 1:
            arrays[name] = np.array(list(map(array.GetValue, range(array.GetNumberOfValues()))), str)
        elif array.IsA("vtkDataArray") and array is not normals and not array.IsA("vtkBitArray"):
            arrays[name] = vtk_to_numpy(array).copy()
    return arrays


def _read(data: bytes, path: str) -> Any:
    """VTK gets files that may hold binary data as they are, and all others as UTF-8."""
    if b"<VTKFile" in data[:8192]:
        return _read_xml(data, path)
    if re.search(rb"(?im)^\s*BINARY\s+DATASET", data[:1200]):
        return _read_legacy(data)
    data = plain_numbers(decode(data)).encode() + b"\n"
    if b"<VTKFile" not in data[:8192]:
        return _read_legacy(re.sub(rb"(?m)^(POINTS\s+\d+\s+)float", rb"\1double", data))  # keeps every digit
    with tempfile.NamedTemporaryFile() as plain:
        plain.write(re.sub(rb"\A<\?xml.*?>", b"", data))
        plain.flush()
        return _read_xml(data, plain.name)


def _read_legacy(data: bytes) -> Any:
    from vtkmodules.vtkIOLegacy import vtkDataSetReader

    for section, numbers in re.findall(
        rb"(?m)^(POINTS|POLYGONS|CELLS|VERTICES|LINES|TRIANGLE_STRIPS)((?: +\d+)+)", data
    ):
        if (claim := max(map(int, numbers.split()))) > len(data) // 2:
            raise InputError(f"its header claims {claim} {section.decode()}, more than the file holds")
    reader = vtkDataSetReader()
    reader.ReadFromInputStringOn()
    for kind in ("Scalars", "Vectors", "Normals", "Tensors", "ColorScalars", "TCoords", "Fields"):
        getattr(reader, f"ReadAll{kind}On")()
    reader.SetBinaryInputString(data, len(data))
    reader.Update()
    return reader.GetOutput()


def _read_xml(data: bytes, path: str) -> Any:
    from vtkmodules.vtkIOXML import vtkXMLGenericDataObjectReader

    if re.search(rb"""<VTKFile[^>]*type=["'](Collection|vtkMulti|vtkPartitioned)""", data[:2000]):
        raise InputError("it lists several blocks or times, which is not read: give the files that it names")
    if b"</VTKFile>" not in data[-200:]:
        raise InputError("it has no closing </VTKFile>: it is cut short")
    for claim in re.findall(rb'NumberOf\w+="\s*(\d+)', data):
        if int(claim) > 20 * len(data):  # far beyond what compression gives on coordinates
            raise InputError(f"its header claims {int(claim)} items, more than the file holds")
    reader = vtkXMLGenericDataObjectReader()
    reader.SetFileName(path)
    reader.Update()
    return reader.GetOutput()


def _outer_faces(grid: Any) -> Any:
    from vtkmodules.vtkFiltersGeometry import vtkDataSetSurfaceFilter

    skin = vtkDataSetSurfaceFilter()
    skin.PassThroughPointIdsOn()
    skin.SetNonlinearSubdivisionLevel(0)  # new points would have no row in the file
    skin.SetOriginalPointIdsName("rbfloi_rows")
    skin.SetInputData(grid)
    skin.Update()
    return skin.GetOutput()
