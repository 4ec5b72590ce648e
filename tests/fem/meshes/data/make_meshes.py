"""Write Gmsh's meshes in this folder. It needs the gmsh package, which the tests do not."""

import math
from contextlib import chdir
from itertools import product
from pathlib import Path

import gmsh
import numpy as np


def write(name, dim, build, partitions=0, **options):
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    for key, value in ({"MeshSizeMin": 0.7, "MeshSizeMax": 0.7} | options).items():
        gmsh.option.setNumber(f"Mesh.{key}", value)
    build(gmsh.model.occ)
    gmsh.model.mesh.generate(dim)
    if partitions:
        gmsh.model.mesh.partition(partitions)
    is_msh = Path(name).suffix not in (".inp", ".med", ".mesh", ".vtk")
    with chdir(Path(__file__).parent):  # some formats note the path that they are given
        gmsh.write(name + ".msh" * is_msh)
    gmsh.finalize()


def disk(occ, groups=True):
    occ.addDisk(0, 0, 0, 1, 1)
    occ.synchronize()
    if groups:
        gmsh.model.addPhysicalGroup(1, [1], 7, "rim")
        gmsh.model.addPhysicalGroup(2, [1], 1, "disk")


def overlapping(occ):
    occ.addRectangle(0, 0, 0, 1, 1)
    occ.synchronize()
    gmsh.model.addPhysicalGroup(1, [1, 2, 3, 4], 1, "walls")
    gmsh.model.addPhysicalGroup(1, [4], 2, "left")
    gmsh.model.addPhysicalGroup(2, [1], 3, "square")
    gmsh.model.addPhysicalGroup(2, [1], 4)


def solid(occ, structured=False):
    occ.addCylinder(0, 0, 0, 0, 0, 1, 1, angle=1) if not structured else occ.addBox(
        0, 0, 0, 1, 2, 3
    )
    occ.synchronize()
    gmsh.model.addPhysicalGroup(2, [1], 7, "rim")
    gmsh.model.addPhysicalGroup(3, [1], 1)
    if structured:
        gmsh.model.mesh.setTransfiniteAutomatic()
        for _, curve in gmsh.model.getEntities(1):
            gmsh.model.mesh.setTransfiniteCurve(curve, 2)


def ring(occ, recombine=True):
    """An eighth of a tube with the radii 1 and 2 and the length 1. Its rim is the outer wall."""
    geo = gmsh.model.geo
    line = geo.addLine(geo.addPoint(1, 0, 0), geo.addPoint(2, 0, 0))
    geo.mesh.setTransfiniteCurve(line, 2)
    _, base, *_ = geo.revolve([(1, line)], 0, 0, 0, 0, 0, 1, math.pi / 4, [2], recombine=recombine)
    _, body, _, rim, *_ = geo.extrude([base], 0, 0, 1, [1], recombine=recombine)
    geo.synchronize()
    gmsh.model.addPhysicalGroup(2, [rim[1]], 7, "rim")
    gmsh.model.addPhysicalGroup(3, [body[1]], 1, "body")


def rod(occ):
    occ.addLine(occ.addPoint(0, 0, 0), occ.addPoint(2, 0, 0))
    occ.synchronize()
    gmsh.model.addPhysicalGroup(0, [2], 7, "rim")
    gmsh.model.addPhysicalGroup(1, [1], 1)


def mixed(occ):
    occ.fragment([(2, occ.addRectangle(0, 0, 0, 1, 1))], [(2, occ.addRectangle(1, 0, 0, 1, 1))])
    occ.synchronize()
    gmsh.model.mesh.setRecombine(2, 1)


def join(dim, shifts):
    """Declare periodic each two entities of this dimension that one of the ``shifts`` joins."""
    centres = {
        tag: gmsh.model.occ.getCenterOfMass(dim, tag) for _, tag in gmsh.model.getEntities(dim)
    }
    for (one, here), (other, there), shift in product(centres.items(), centres.items(), shifts):
        if np.allclose(np.subtract(there, here), shift):
            affine = np.eye(4)
            affine[:3, 3] = shift
            gmsh.model.mesh.setPeriodic(dim, [other], [one], affine.ravel())


def hexagon(occ):
    angles = math.pi / 3 * np.arange(6)
    corners = [occ.addPoint(math.sin(angle), math.cos(angle), 0) for angle in angles]
    sides = [occ.addLine(corners[n - 1], corners[n]) for n in range(6)]
    occ.addPlaneSurface([occ.addCurveLoop(sides)])
    occ.synchronize()
    join(1, [(3**0.5 * math.cos(angle), 3**0.5 * math.sin(angle), 0) for angle in angles[:3]])


def periodic_cube(occ):
    occ.addBox(0, 0, 0, 1, 1, 1)
    occ.synchronize()
    join(2, np.eye(3))


for version in (2.2, 4.1):
    for binary in (0, 1):
        name = f"disk-{version}-{'binary' if binary else 'text'}"
        write(name, 2, disk, MshFileVersion=version, Binary=binary, ElementOrder=2)
    write(f"overlapping-{version}", 2, overlapping, MshFileVersion=version)
    write(
        f"bare-{version}", 2, lambda occ: disk(occ, False), MshFileVersion=version, ElementOrder=3
    )
write("disk-all-saved", 2, disk, SaveAll=1, ElementOrder=2)
write("disk-quadrilaterals", 2, disk, RecombineAll=1, RecombinationAlgorithm=3, ElementOrder=2)
write("wedge", 3, solid, ElementOrder=2, Binary=1)
write("brick", 3, lambda occ: solid(occ, True), ElementOrder=2)
write("ring-cubic", 3, ring, ElementOrder=3)
write("ring-quartic", 3, lambda occ: ring(occ, False), ElementOrder=4, Binary=1)
write("ring-20.inp", 3, ring, ElementOrder=2, SecondOrderIncomplete=1, SaveGroupsOfNodes=1)
write("ring-27.inp", 3, ring, ElementOrder=2)
write("ring-27.med", 3, ring, ElementOrder=2, SaveAll=1)
write("ring-10.vtk", 3, lambda occ: ring(occ, False), ElementOrder=2)
write("disk.inp", 2, disk, ElementOrder=2)
write("disk-partitioned", 2, disk, partitions=2, ElementOrder=2)
write("rod", 1, rod)
write("mixed", 2, mixed)
write("hexagon", 2, hexagon, MeshSizeMin=0.3, MeshSizeMax=0.3, Binary=1)
write("periodic-cube", 3, periodic_cube, MeshSizeMin=0.3, MeshSizeMax=0.3, Binary=1)
