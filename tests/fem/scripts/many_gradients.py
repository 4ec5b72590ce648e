"""Take 200 gradients with one stepper, and print the growth for each, in kB."""

import ctypes
import gc

from problems import WORLD, Rod
from ufl import dx

from epde_pde.fem import Probes


class Heap(ctypes.Structure):
    """What glibc's mallinfo2 returns. The size of the process would swing with the heap's holes."""

    _fields_ = (("counts", ctypes.c_size_t * 10),)


def bytes_in_use():
    gc.collect()
    (ask := ctypes.CDLL(None).mallinfo2).restype = Heap
    counts = ask().counts
    return counts[4] + counts[7]  # in mapped blocks, and in all others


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
        sizes.append(bytes_in_use())
growth = max(WORLD.allgather((sizes[1] - sizes[0]) / 139e3))
if WORLD.rank == 0:
    print(growth)
