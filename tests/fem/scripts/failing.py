"""A plain script in which the last rank alone fails, in the PLACE given."""

import sys

from problems import WORLD, Rod, boundary_dofs

from epde_pde.fem import dirichletbc, read_mesh

place = sys.argv[1]


def fail_in(here, now):
    if here == place and now > 0.25 and WORLD.rank == WORLD.size - 1:
        raise ZeroDivisionError("on purpose")
    return 0.0


def update(now):
    fail_in("update", now)
    fail_in("before a collective call", now)
    if place == "before a collective call":
        WORLD.barrier()


if place == "mesh":
    read_mesh("missing on purpose.msh")
rod = Rod(0.5)
rod.bcs = [dirichletbc(lambda x, t: fail_in("boundary", t), boundary_dofs(rod.V), rod.V)]
stepper = rod.stepper(dt=0.1, update=update)
for now in stepper:
    fail_in("loop", now)
    if place == "exit" and WORLD.rank == WORLD.size - 1:
        sys.exit("I stop on purpose")
    if place == "file":
        stepper.save(f"{__file__}/on purpose.h5")
