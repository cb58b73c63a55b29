"""Formats that are known and not read, so that the message can say what a file is."""

import re

from .._errors import InputError

_MESH, _CLOUD = "export it as PLY, OBJ, STL or VTK", "export it as PLY, LAS or CSV"
_IMAGE = "save the stack as TIFF, NIfTI or NRRD"
_CAD = "mesh it, and export that as STL or Gmsh"
_PACKED = "unpack it; only gzip is read as it is"
# What it is, what to do, the start of its content, and its suffixes.
_KNOWN = (
    ("an E57 scan", _CLOUD, rb"ASTM-E57", "e57"),
    ("a glTF scene", _MESH, rb"glTF", "gltf glb"),
    ("an FBX scene", _MESH, rb"Kaydara FBX|; FBX", "fbx"),
    ("a COLLADA scene", _MESH, rb".{0,200}<COLLADA", "dae"),
    ("a VRML or X3D scene", _MESH, rb"#VRML|.{0,300}<X3D", "wrl vrml x3d"),
    ("a Blender file", _MESH, rb"BLENDER", "blend"),
    ("a USD scene", _MESH, rb"PXR-USDC|#usda", "usd usda usdc usdz"),
    ("a Draco mesh", _MESH, rb"DRACO", "drc"),
    ("a 3MF or 3DS model", _MESH, None, "3mf 3ds amf"),
    ("an Amira file", _MESH, rb"# (Amira|Avizo|HyperSurface)", "am"),
    ("a Medit mesh", _MESH, rb"\s*MeshVersionFormatted", "mesh meshb"),
    ("an Abaqus deck", _MESH, rb"(?i)(\*\*[^\n]*\n)*\*(heading|node|part)", "inp"),
    ("a Nastran deck", _MESH, rb"(\$[^\n]*\n)*(BEGIN BULK|GRID[ *,])", "bdf nas"),
    ("a NetCDF or Exodus file", _MESH, rb"CDF[\x01\x02\x05]", "nc exo"),
    ("a Tecplot file", _MESH, rb"#!TDV", "plt tec"),
    ("a Gmsh file of version 1", "save it as version 2 or 4", rb"\$NOD\s", ""),
    ("a STEP model", _CAD, rb"ISO-10303", "step stp"),
    ("an IGES model", _CAD, rb".{72}S[ 0]{6}1\r?\n", "iges igs"),
    ("a DXF drawing", _MESH, rb"\s*0\s+SECTION", "dxf dwg"),
    ("a PNG or JPEG picture", _IMAGE, rb"\x89PNG|\xff\xd8\xff[\xdb\xe0-\xef]", "png jpg jpeg"),
    ("a DICOM image", _IMAGE, rb".{128}DICM", "dcm"),
    ("a MetaImage volume", _IMAGE, rb"ObjectType = Image", "mha mhd"),
    ("a Zeiss, Nikon or Leica image", _IMAGE, rb"ZISRAWFILE|\xda\xce\xbe\x0a", "czi nd2 lif"),
    ("a Parquet or Arrow table", "save it as CSV", rb"PAR1|ARROW1", "parquet feather"),
    ("a spreadsheet", "save it as CSV", rb"\xd0\xcf\x11\xe0", "xls xlsx ods"),
    ("a Python pickle", "save its points with numpy.save", None, "pkl pickle"),
    ("a bzip2, xz, Zstandard, 7z or RAR archive", _PACKED, rb"BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!", ""),
    ("a tar archive", _PACKED, rb".{257}ustar", "tar tgz"),
    ("a Git LFS pointer", "fetch the file itself with git lfs pull", rb"version https://git-lfs", ""),
)


def refuse_by_content(head: bytes) -> None:
    for what, advice, sign, _ in _KNOWN:
        if sign and re.match(sign, head, re.DOTALL):
            raise InputError(f"it is {what}, a format that is not read: {advice}")


def refuse_by_suffix(suffix: str) -> None:
    """For a file that could not be read as anything else."""
    for what, advice, _, suffixes in _KNOWN:
        if suffix in suffixes.split():
            raise InputError(f"its name says that it is {what}, a format that is not read: {advice}")
