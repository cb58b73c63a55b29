"""What ParaView's reader finds in an XDMF file, as JSON. Usage: paraview.py FILE TIME"""

import json
import sys

from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkFiltersVerdict import vtkCellSizeFilter
from vtkmodules.vtkIOXdmf2 import vtkXdmfReader

reader = vtkXdmfReader()
reader.SetFileName(sys.argv[1])
reader.UpdateTimeStep(float(sys.argv[2]))
grid = reader.GetOutputDataObject(0)
sizes = vtkCellSizeFilter()
sizes.SetInputData(grid)
sizes.Update()
data = grid.GetPointData()
found = {
    "points": grid.GetNumberOfPoints(),
    "cells": grid.GetNumberOfCells(),
    "volume": vtk_to_numpy(sizes.GetOutput().GetCellData().GetArray("Volume")).sum(),
    "vectors": data.GetVectors() and data.GetVectors().GetName(),
    "arrays": {data.GetArrayName(k): vtk_to_numpy(data.GetArray(k)).tolist() for k in range(data.GetNumberOfArrays())},
}
print(json.dumps(found))
