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


def _mesh(shape, size):
    """On one core. The mesher's own threads would take a second one, or spin while they wait for it."""
    import ngsolve as ng
    from netgen.occ import OCCGeometry

    ng.SetNumThreads(1)
    return ng.Mesh(OCCGeometry(shape).GenerateMesh(maxh=size, parallel_meshing=False))


def _torus_space(order, size):
    """Curved elements from the CAD torus."""
    import netgen.occ as occ
    import ngsolve as ng

    circle = occ.WorkPlane(occ.Axes((1, 0, 0), occ.Y, occ.X)).Circle(1 / 3).Wire()
    mesh = _mesh(circle.Revolve(occ.Axis((0, 0, 0), occ.Z), 360), size)
    mesh.Curve(order)
    return mesh, ng.H1(mesh, order=order)


def _matrix(space, shift, stiffness):
    import ngsolve as ng

    trial, test = space.TnT()
    form = shift * trial * test + stiffness * ng.grad(trial).Trace() * ng.grad(test).Trace()
    return ng.BilinearForm(form * ng.ds, symmetric=True).Assemble().mat


def turing(order, size, dt, waves, deltas):
    """SBDF2, after a first step of Euler's. Returns the seconds, the mesh's vertices, and u there."""
    import ngsolve as ng

    def solve():
        mesh, space = _torus_space(order, size)
        fields, test, mass = [ng.GridFunction(space) for _ in deltas], space.TestFunction(), _matrix(space, 1, 0)
        for field, (a, b, c) in zip(fields, np.transpose(waves).tolist(), strict=True):
            field.Set(0.3 * ng.sin(a * ng.x + b * ng.y + c * ng.z), definedon=mesh.Boundaries(".*"))
        (u, v), before = fields, None
        exchange = ng.LinearForm((u * v * (0.899 * 0.02 * v + 0.2)).Compile() * test * ng.ds)
        inverses = [[_matrix(space, a / dt, d).Inverse(inverse="sparsecholesky") for d in deltas] for a in (1, 1.5)]
        for _ in range(round(50 / dt)):
            load, (mu, mv) = exchange.Assemble().vec, ((mass * field.vec).Evaluate() for field in fields)
            now = [(mu, (0.899 * mu + mv - load).Evaluate()), (mv, (load - 0.91 * mv - 0.899 * mu).Evaluate())]
            for k, (m, rate) in enumerate(now):
                right = 2 / dt * m - 0.5 / dt * before[k][0] + 2 * rate - before[k][1] if before else 1 / dt * m + rate
                fields[k].vec.data = inverses[bool(before)][k] * right.Evaluate()
            before = now
        return [vertex.point for vertex in mesh.vertices], u.vec.FV().NumPy()[: mesh.nv].tolist()

    seconds, (points, values) = timed(solve, repeats=1)
    return seconds, points, values


def poisson(order, size):
    """Seconds, meshing included; and the error in L², which is not timed."""
    import ngsolve as ng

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
        mesh, space = _torus_space(order, size)
        load = ng.LinearForm((u - laplacian).Compile() * space.TestFunction() * ng.ds(bonus_intorder=2)).Assemble().vec
        solution = ng.GridFunction(space)
        solution.vec.data = _matrix(space, 1, 1).Inverse(inverse="sparsecholesky") * load
        return mesh, solution

    seconds, (mesh, solution) = timed(solve)
    error, norm = (ng.Integrate(f**2, mesh, ng.BND, order=2 * order + 2) for f in (solution - u, u))
    return seconds, (error / norm) ** 0.5


def exchange(order, size, steps, modes, axis):
    """A ball and its surface to t = 1, by curved tetrahedra and Alexander's SDIRK scheme of third order. Returns the
    seconds, meshing included, and the largest error in the modes' rates of decay."""
    import math

    import ngsolve as ng
    from netgen.occ import Sphere

    height = sum(part * x for part, x in zip(axis, (ng.x, ng.y, ng.z), strict=True))
    square = ng.x**2 + ng.y**2 + ng.z**2
    solid = [height, (3 * height**2 - square) / 2, (5 * height**2 - 3 * square) * height / 2]  # rˡ Pₗ

    def bessel(degree, rate):  # jₗ(√σ r) / rˡ, as a series
        sizes = [(-rate / 2) ** k / math.factorial(k) / math.prod(range(1, 2 * (degree + k) + 2, 2)) for k in range(7)]
        return rate ** (degree / 2) * sum(size * math.prod([square] * k) for k, size in enumerate(sizes))

    inside = sum(bessel(k + 1, rate) * solid[k] for k, (rate, _) in enumerate(modes)).Compile()
    outside = sum(amplitude * solid[k] for k, (_, amplitude) in enumerate(modes)).Compile()
    gamma = 0.4358665215
    table = [[], [(1 - gamma) / 2], [(-6 * gamma**2 + 16 * gamma - 1) / 4, (6 * gamma**2 - 20 * gamma + 5) / 4]]

    def solve():
        mesh = _mesh(Sphere((0, 0, 0), 1), size)
        mesh.Curve(order)
        space = ng.H1(mesh, order=order) * ng.Compress(ng.H1(mesh, order=order, definedon=mesh.Boundaries(".*")))
        (c, m), (v, w) = space.TnT()
        mass = c * v * ng.dx + m * w * ng.ds
        rest = ng.grad(c) * ng.grad(v) * ng.dx
        rest += (0.1 * ng.grad(m).Trace() * ng.grad(w).Trace() + (c - m) * (v - w)) * ng.ds
        weighing = ng.BilinearForm(mass, symmetric=True).Assemble().mat
        whole = ng.BilinearForm(mass + gamma / steps * rest, symmetric=True).Assemble().mat
        inverse = whole.Inverse(space.FreeDofs(), inverse="sparsecholesky")
        state = ng.GridFunction(space)
        state.components[0].Set(inside)
        state.components[1].Set(outside, definedon=mesh.Boundaries(".*"))
        values = state.vec.FV().NumPy()
        right = state.vec.CreateVector()
        for _ in range(steps):
            start = values.copy()
            slopes = []
            for weights in table:
                values[:] = base = start + sum(weight * slope for weight, slope in zip(weights, slopes, strict=True))
                right.data = weighing * state.vec
                state.vec.data = inverse * right
                slopes.append((values - base) / gamma)
        return mesh, state.components[1]

    seconds, (mesh, m) = timed(solve)
    errors = []
    for shape, (rate, amplitude) in zip(solid, modes, strict=True):
        found, first = (ng.Integrate(f * shape, mesh, ng.BND, order=2 * order + 6) for f in (m, amplitude * shape))
        errors.append(abs(math.log(found / first) / rate + 1))
    return seconds, max(errors)


def stokes(order, size):
    """Taylor–Hood elements with a penalty on the exact normal, condensed and solved by sparse LDLᵀ. Returns the
    seconds, the mesh's vertices, and the velocity there."""
    import ngsolve as ng

    def solve():
        mesh, _ = _torus_space(order, size)
        space = ng.VectorH1(mesh, order=order) * ng.H1(mesh, order=order - 1)
        (u, p), (v, q) = space.TnT()
        radius = ng.sqrt(ng.x**2 + ng.y**2)
        exact = 3 * ng.CF((ng.x - ng.x / radius, ng.y - ng.y / radius, ng.z))
        normal = ng.specialcf.normal(3)
        plane = ng.Id(3) - ng.OuterProduct(normal, normal)

        round_the_axis = ng.CF((-ng.y, ng.x, 0)) / radius
        bending = 3 * (plane - ng.OuterProduct(round_the_axis, round_the_axis) / radius) * (exact * normal)

        def strain(w):
            return ng.Sym(plane * ng.Grad(w).Trace()) - (w * normal) * bending

        form = 2 * ng.InnerProduct(strain(u), strain(v)) + u * v + 100 / size**2 * (u * exact) * (v * exact)
        form += ng.grad(p).Trace() * v + ng.grad(q).Trace() * u - 1e-9 * p * q
        matrix = ng.BilinearForm(form.Compile() * ng.ds, symmetric=True, condense=True).Assemble()
        force = ng.CF((ng.sin(2 * ng.y + 3 * ng.z), ng.sin(2 * ng.z + 3 * ng.x), ng.sin(2 * ng.x + 3 * ng.y)))
        load = ng.LinearForm((plane * force) * v * ng.ds).Assemble().vec
        load.data += matrix.harmonic_extension_trans * load
        found = ng.GridFunction(space)
        found.vec.data = matrix.mat.Inverse(space.FreeDofs(True), inverse="sparsecholesky") * load
        parts = [part.vec.FV().NumPy()[: mesh.nv] for part in found.components[0].components]
        return [vertex.point for vertex in mesh.vertices], np.transpose(parts).tolist()

    seconds, (points, values) = timed(solve)
    return seconds, points, values


if __name__ == "__main__":
    serve(globals())
