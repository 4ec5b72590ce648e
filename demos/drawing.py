"""Pictures of finite-element functions, on any number of ranks."""

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

IS_ROOT = MPI.COMM_WORLD.rank == 0


def say(*words):
    """Print from rank 0."""
    if IS_ROOT:
        print(*words, flush=True)


def snapshot(u):
    """Return on rank 0 the rows (x, y, z, u) of the corners of each cell (in 3D, outer facet)."""
    domain = u.function_space.mesh
    linear = fem.Function(V := fem.functionspace(domain, ("Lagrange", 1)))
    linear.interpolate(u)
    dim = domain.topology.dim
    corners = V.dofmap.list[: domain.topology.index_map(dim).size_local]
    if dim == 3:
        domain.topology.create_connectivity(2, 3)
        outer = mesh.exterior_facet_indices(domain.topology)
        corners = np.array([fem.locate_dofs_topological(V, 2, f[None], False) for f in outer], int)
    rows = np.column_stack([V.tabulate_dof_coordinates(), linear.x.array])
    parts = domain.comm.gather(rows[corners])
    return np.concatenate([part for part in parts if len(part)]) if parts else None


def draw(axes, corners, limits, colours="viridis"):
    """Draw a `snapshot`; a solid needs 3D axes. Return what a colour bar can show, if anything."""
    count = corners.shape[1]
    if count == 2:
        axes.plot(corners[..., 0].T, corners[..., 3].T, "C0")
        return None
    triangles = (
        corners
        if count == 3
        else np.concatenate([np.delete(corners, left_out, axis=1) for left_out in range(4)])
    )
    if axes.name == "3d":
        image = Poly3DCollection(triangles[..., :3], cmap=colours, antialiased=False)
        image.set(array=triangles[..., 3].mean(axis=1), clim=limits)
        axes.add_collection3d(image)
        axes.auto_scale_xyz(*corners.reshape(-1, 4).T[:3])
    else:
        x, y, _, values = triangles.reshape(-1, 4).T
        cells = np.arange(len(x)).reshape(-1, 3)
        image = axes.tripcolor(x, y, cells, values, shading="gouraud", cmap=colours, clim=limits)
        axes.margins(0)
    axes.set_aspect("equal")
    axes.set_axis_off()
    return image
