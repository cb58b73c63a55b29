"""The other packages, run in their own venv. Each Laplacian comes as a stiffness K and a mass M, with −Δ ≈ M⁻¹K."""

import numpy as np
import scipy.sparse
from harness import serve, timed
from scipy.spatial import cKDTree


def rbf(data, degree):
    """RBF-FD in each node's tangent plane, with twice as many nodes as polynomials."""
    from rbf.pde.fd import weights

    points, normals, size = data["points"], data["normals"], (degree + 1) * (degree + 2)
    near = cKDTree(points).query(points, size)[1]
    first = np.cross(normals, points[near[:, 1]] - points)
    first /= np.linalg.norm(first, axis=1)[:, None]
    frames, rows = np.stack([first, np.cross(normals, first)], axis=2), []
    for part in np.array_split(np.arange(len(points)), 1 + len(points) // 500):
        flat = (points[near[part]] - points[part, None]) @ frames[part]
        radius = np.linalg.norm(flat[:, -1], axis=1)[:, None]
        found = weights(np.zeros((len(part), 2)), flat / radius[..., None], [[2, 0], [0, 2]], phi="phs7", order=degree)
        rows.append(found / radius**2)
    csr = -np.concatenate(rows).ravel(), near.ravel(), np.arange(len(points) + 1) * size
    return lambda: (scipy.sparse.csr_matrix(csr), np.ones(len(points)))


def compadre(data, degree):
    """GMLS on a manifold. Its weights can only be read out one at a time from Python, which is not timed."""
    import pycompadre as pc

    if not pc.Kokkos.is_initialized():
        compadre.kokkos = pc.KokkosParser()
    points, target = data["points"], pc.TargetOperation.LaplacianOfScalarPointEvaluation
    gmls = pc.GMLS(degree, 3, "QR", "MANIFOLD", "NO_CONSTRAINT", degree)
    gmls.setWeightingType("power")
    gmls.setWeightingParameter(4)
    helper = pc.ParticleHelper(gmls)
    helper.generateKDTree(points)
    helper.generateNeighborListsFromKNNSearchAndSet(points, degree, 2, 1.6)
    gmls.addTargets(target)
    gmls.generateAlphas(1 + len(points) // 2000, False)

    def read_out():
        lists, solution = helper.getNeighborLists(), gmls.getSolutionSet()
        places = [(i, j) for i in range(len(points)) for j in range(lists.getNumberOfNeighbors(i))]
        values = [-solution.getAlpha(target, i, 0, 0, j, 0, 0, 0) for i, j in places]
        at = [i for i, _ in places], [lists.getNeighbor(i, j) for i, j in places]
        return scipy.sparse.csr_matrix((values, at)), np.ones(len(points))

    return read_out


def robust(data, degree):
    import robust_laplacian

    stiffness, mass = robust_laplacian.point_cloud_laplacian(data["points"])
    return lambda: (stiffness, mass.diagonal())


def libigl(data, degree):
    import igl

    stiffness = -igl.cotmatrix(data["points"], data["triangles"])
    mass = igl.massmatrix(data["points"], data["triangles"], igl.MASSMATRIX_TYPE_VORONOI)
    return lambda: (stiffness, mass.diagonal())


def assemble(peer, degree, folder):
    """Read the nodes from `folder` and leave the matrices there. Returns the time of assembly."""
    data = dict(np.load(f"{folder}/input.npz"))
    if peer == "rbf":  # its first call compiles
        rbf({name: values[:300] for name, values in data.items()}, degree)
    seconds, read_out = timed(lambda: globals()[peer](data, degree))
    stiffness, mass = read_out()
    scipy.sparse.save_npz(f"{folder}/stiffness.npz", scipy.sparse.csr_matrix(stiffness), compressed=False)
    np.save(f"{folder}/mass.npy", mass)
    return seconds


def ngsolve(problem, order, size):
    """Curved elements from the CAD torus, meshing included. The error is in L², and is not timed."""
    import netgen.occ as occ
    import ngsolve as ng

    ng.SetNumThreads(1)
    ring = ng.sqrt(ng.x**2 + ng.y**2)
    u = laplacian = 0
    for phi, lam in np.random.default_rng(0).uniform(-np.pi, np.pi, (2, 23)).T.tolist():
        cos_p = 3 * ((ring - 1) * ng.cos(phi) + ng.z * ng.sin(phi))
        sin_p = 3 * (ng.z * ng.cos(phi) - (ring - 1) * ng.sin(phi))
        cos_l = (ng.x * ng.cos(lam) + ng.y * ng.sin(lam)) / ring
        bump = ng.exp(81 * cos_l + 9 * cos_p - 90)
        factor = 729 * sin_p**2 - 81 * cos_p + 81 * sin_p * ng.z / ring + (6561 * (1 - cos_l**2) - 81 * cos_l) / ring**2
        u, laplacian = u + bump, laplacian + bump * factor
    u, laplacian = u.Compile(), laplacian.Compile()

    def solve():
        circle = occ.WorkPlane(occ.Axes((1, 0, 0), occ.Y, occ.X)).Circle(1 / 3).Wire()
        mesh = ng.Mesh(occ.OCCGeometry(circle.Revolve(occ.Axis((0, 0, 0), occ.Z), 360)).GenerateMesh(maxh=size))
        mesh.Curve(order)
        space = ng.H1(mesh, order=order)
        (trial, test), solution = space.TnT(), ng.GridFunction(space)

        def load(source):
            return ng.LinearForm(source.Compile() * test * ng.ds(bonus_intorder=2)).Assemble().vec

        def matrix(shift, stiffness):
            form = shift * trial * test + stiffness * ng.grad(trial).Trace() * ng.grad(test).Trace()
            return ng.BilinearForm(form * ng.ds, symmetric=True).Assemble().mat

        if problem == "poisson":
            solution.vec.data = matrix(1, 1).Inverse(inverse="sparsecholesky") * load(u - laplacian)
            return mesh, solution, 1.0
        dt, mass, forcing = 1e-3, matrix(1, 0), load(-5 * u - laplacian)
        inverse = matrix(25 / 12 / dt, 1).Inverse(inverse="sparsecholesky")
        solution.Set(u, definedon=mesh.Boundaries(".*"))
        past = [(float(np.exp(5 * dt * age)) * solution.vec).Evaluate() for age in range(4)]
        for step in range(1, 201):
            known = (4 / dt * past[0] - 3 / dt * past[1] + 4 / 3 / dt * past[2] - 0.25 / dt * past[3]).Evaluate()
            past = [(inverse * (mass * known + float(np.exp(-5 * dt * step)) * forcing)).Evaluate(), *past[:3]]
        solution.vec.data = past[0]
        return mesh, solution, float(np.exp(-1))

    seconds, (mesh, solution, decay) = timed(solve)
    error, norm = (ng.Integrate(f**2, mesh, ng.BND, order=2 * order + 2) for f in (solution - decay * u, decay * u))
    return {"nodes": solution.space.ndof, "seconds": seconds, "error": (error / norm) ** 0.5}


if __name__ == "__main__":
    serve(globals())
