"""From voxels to points on an object's surface. One rank does this, with no MPI."""
