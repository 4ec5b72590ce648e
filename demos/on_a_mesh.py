"""Subdiffusion on a mesh from a file: D^α u = Δu, with boundary values by name or tag.

    python demos/on_a_mesh.py --mesh demos/plate.msh --alpha 0.7 --bc hole=1 --bc right=0

Other boundaries let nothing through. Without --bc, the first named boundary of the mesh is held at
1, or the whole boundary if none has a name. A tag may be negative, as in --bc -3=1.
"""

import re
import sys
from pathlib import Path

from mpi4py import MPI

import command_line
import matplotlib.pyplot as plt
import numpy as np
from dolfinx import fem, mesh
from drawing import IS_ROOT, draw, say, snapshot

from epde_pde.fem import TimeStepper, dirichletbc, models, read_mesh


def name_and_value(text):
    name, value = text.rsplit("=", 1)
    return name.strip(), float(value)


parser = command_line.parser(__doc__)
parser.add_argument("--mesh", type=Path, default=Path(__file__).with_name("plate.msh"))
parser.add_argument("--alpha", type=float, default=0.5, help="the order, in (0, 1]")
parser.add_argument("--end", type=float, default=1.0, help="the last time")
parser.add_argument("--initial", type=float, default=0.0, help="the initial value")
parser.add_argument(
    "--bc", type=name_and_value, action="extend", nargs="+", metavar="NAME=VALUE", default=[]
)
# argparse would take -3=1 for an option, unless a space comes first.
args = parser.parse_args([re.sub(r"^(?=-\d+=)", " ", word) for word in sys.argv[1:]])

try:
    data = read_mesh(args.mesh, MPI.COMM_WORLD)
    topology = data.mesh.topology
    dim = topology.dim - 1
    known = {str(key): key for key in data.boundaries}
    named = [key for key in data.boundaries if {key, f"{key} (facets)"} & {*data.physical_groups}]
    values = args.bc or [(name, 1.0) for name in named[:1]]
    held = [(data.boundary(known.get(name, name)), value) for name, value in values]
    held = held or [(mesh.exterior_facet_indices(topology), 1.0)]

    V = fem.functionspace(data.mesh, ("Lagrange", 2))
    u = fem.Function(V)
    u.x.array[:] = args.initial
    bcs = [
        dirichletbc(value, fem.locate_dofs_topological(V, dim, facets), V) for facets, value in held
    ]
    model = models.subdiffusion(u, args.alpha)
    stepper = TimeStepper(model.residual, u, (0, args.end), bcs=bcs, rtol=1e-4, progress=True)
except (ValueError, OSError) as error:
    parser.exit(2, f"{parser.prog}: error: {error}\n" if IS_ROOT else None)

cells = topology.index_map(dim + 1).size_global
say(f"{cells} cells in {dim + 1}D; boundaries: {data.boundaries or 'none'}")
say(f"Held: {dict(values) or 'the whole boundary, at 1'}")
times = args.end * np.array([1e-4, 1e-2, 1])
stepper.record(args.output / "on_a_mesh.pvd", [0, *args.end * np.geomspace(1e-4, 1, 17)])
pictures = [snapshot(stepper.advance(time)) for time in times]
say(f"{stepper.stats.steps} steps; the integral of u at t = {args.end:g} is {model.mass():.6f}")
say(f"Wrote {args.output / 'on_a_mesh.pvd'}")

if IS_ROOT:
    solid = {"projection": "3d"} if data.mesh.geometry.dim == 3 and dim else {}
    figure, row = plt.subplots(1, 3, figsize=(12, 3), subplot_kw=solid, layout="constrained")
    levels = [args.initial, *(value for _, value in held)]
    for axes, time, picture in zip(row, times, pictures, strict=True):
        image = draw(axes, picture, (min(levels), max(levels)))
        axes.set_title(f"t = {time:g}")
    if image:
        figure.colorbar(image, ax=row, label="u", shrink=0.7)
    command_line.save(figure, args.output / "on_a_mesh.png")
