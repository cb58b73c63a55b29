"""Legacy and XML VTK files, through VTK's own readers."""

import re
import tempfile
from typing import Any

from .._errors import InputError
from .contents import Contents, fan_triangles
from .text import decode


def read_vtk(data: bytes, path: str) -> Contents:
    try:
        from vtkmodules.util.numpy_support import vtk_to_numpy
        from vtkmodules.vtkCommonCore import vtkLogger, vtkOutputWindow, vtkStringOutputWindow
        from vtkmodules.vtkFiltersCore import vtkTriangleFilter
    except ImportError:
        raise InputError("VTK files need the vtk package: pip install vtk") from None

    # VTK reports damage only in its log, and goes on with whatever the memory held.
    log, shown = vtkStringOutputWindow(), vtkOutputWindow.GetInstance()
    verbosity = vtkLogger.GetCurrentVerbosityCutoff()
    vtkOutputWindow.SetInstance(log)
    vtkLogger.SetStderrVerbosity(vtkLogger.VERBOSITY_OFF)
    try:
        mesh = _read_xml(data, path) if "<" in decode(data[:20], partial=True) else _read_legacy(data)
    finally:
        vtkOutputWindow.SetInstance(shown)
        vtkLogger.SetStderrVerbosity(verbosity)
    if complaint := re.search(r"line \d+\s+(?:\w+ \(\w+\): )?(.*)", log.GetOutput()):
        raise InputError(f"it is cut short or damaged; VTK says: {complaint[1][:200]}")
    if mesh is None or not mesh.IsA("vtkPointSet") or not mesh.GetNumberOfPoints():
        raise InputError("it holds no points")
    normals = mesh.GetPointData().GetNormals() or mesh.GetPointData().GetArray("Normals")
    contents = Contents(vtk_to_numpy(mesh.GetPoints().GetData()).copy(), normals and vtk_to_numpy(normals).copy())
    if not mesh.IsA("vtkPolyData"):
        mesh = _outer_faces(mesh)
    if mesh.GetNumberOfStrips():
        splitter = vtkTriangleFilter()
        splitter.SetInputData(mesh)
        splitter.Update()
        mesh = splitter.GetOutput()
    if mesh.GetNumberOfPolys():
        ends, vertices = vtk_to_numpy(mesh.GetPolys().GetOffsetsArray()), mesh.GetPolys().GetConnectivityArray()
        contents.triangles = fan_triangles(vtk_to_numpy(vertices), ends[1:] - ends[:-1])
        if original := mesh.GetPointData().GetArray("rbfloi_rows"):
            contents.triangles = vtk_to_numpy(original)[contents.triangles]
    return contents


def _read_legacy(data: bytes) -> Any:
    from vtkmodules.vtkIOLegacy import vtkDataSetReader

    if re.search(r"^\s*ASCII\s*$", decode(data[:1200], partial=True), re.MULTILINE | re.IGNORECASE):
        data = decode(data).encode() + b"\n"
        data = re.sub(rb"(?m)^(POINTS\s+\d+\s+)float", rb"\1double", data)  # keeps every digit of the text
    for section, numbers in re.findall(
        rb"(?m)^(POINTS|POLYGONS|CELLS|VERTICES|LINES|TRIANGLE_STRIPS)((?: +\d+)+)", data
    ):
        if (claim := max(map(int, numbers.split()))) > len(data) // 2:
            raise InputError(f"its header claims {claim} {section.decode()}, more than the file holds")
    reader = vtkDataSetReader()
    reader.ReadFromInputStringOn()
    reader.SetBinaryInputString(data, len(data))
    reader.Update()
    return reader.GetOutput()


def _read_xml(data: bytes, path: str) -> Any:
    from vtkmodules.vtkIOXML import vtkXMLGenericDataObjectReader

    if "</VTKFile>" not in decode(data[-200:], partial=True):
        raise InputError("it has no closing </VTKFile>: it is cut short")
    for claim in re.findall(rb'NumberOf\w+="\s*(\d+)', data):
        if int(claim) > 20 * len(data):  # far beyond what compression gives on coordinates
            raise InputError(f"its header claims {int(claim)} items, more than the file holds")
    reader = vtkXMLGenericDataObjectReader()
    with tempfile.NamedTemporaryFile() as plain:
        if b"\0" in data[:4]:  # UTF-16, whose numbers VTK cannot parse
            plain.write(re.sub(r"\A<\?xml.*?>", "", decode(data)).encode())
            plain.flush()
            path = plain.name
        reader.SetFileName(path)
        reader.Update()
    return reader.GetOutput()


def _outer_faces(grid: Any) -> Any:
    from vtkmodules.vtkFiltersGeometry import vtkDataSetSurfaceFilter

    skin = vtkDataSetSurfaceFilter()
    skin.PassThroughPointIdsOn()
    skin.SetOriginalPointIdsName("rbfloi_rows")
    skin.SetInputData(grid)
    skin.Update()
    return skin.GetOutput()
