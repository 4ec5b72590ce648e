"""Take 200 gradients with one stepper, and print the growth for each, in kB."""

import gc

import psutil
from problems import WORLD, Rod
from ufl import dx

from epde_pde.fem import Probes

taken = [WORLD.Dup() for _ in range(1900)]  # so that a leak soon uses up MPICH's 2,048
rod, sizes = Rod(0.5, cells=2000 * WORLD.size), []
stepper, probes = rod.stepper(dt=0.25, tape=True), Probes(rod.u, [0.5])
for number in range(200):
    stepper.reset()
    stepper.solve()
    stepper.add_misfit(probes, [0.0])
    stepper.add_misfit(rod.u**2 * dx)
    stepper.gradient([rod.u])
    if number in (60, 199):
        gc.collect()
        sizes.append(psutil.Process().memory_info().rss)
growth = max(WORLD.allgather((sizes[1] - sizes[0]) / 139e3))
if WORLD.rank == 0:
    print(growth)
