"""Build and drop many steppers, then take many steps. Print the growth for each, in kB."""

import gc

import psutil
from problems import WORLD, Rod
from ufl import dx

process = psutil.Process()
taken = [WORLD.Dup() for _ in range(1800)]  # so that a leak soon uses up MPICH's 2,048
rods = [Rod(0.5, cells=200), Rod(0.5, cells=200)]
rods[1].F += rods[1].u ** 3 * rods[1].v * dx


def growth(events, settled):
    """Return the most that any rank's memory grows with each event, once caches have filled."""
    sizes = [process.memory_info().rss for _ in events][settled:]
    return max(WORLD.allgather((sizes[-1] - sizes[0]) / len(sizes) / 1e3))


def build_and_drop():
    for number in range(800):
        yield rods[number % 5 == 0].stepper(dt=1.0, order=1).solve()
        if number % 20 == 0:  # UFL leaves cycles, which would blur the figure
            gc.collect()


growths = growth(build_and_drop(), 400), growth(rods[0].stepper(dt=1 / 2400), 1000)
if WORLD.rank == 0:
    print(*growths)
