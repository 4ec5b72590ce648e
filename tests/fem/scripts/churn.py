"""Build and drop 900 steppers, then take 4,000 steps; print each growth of memory, in MB."""

import psutil
from problems import WORLD, Rod
from ufl import dx

process = psutil.Process()
taken = [WORLD.Dup() for _ in range(1800)]  # so that a leak soon uses up MPICH's 2,048
rods = [Rod(0.5, cells=200), Rod(0.5, cells=200)]
rods[1].F += rods[1].u ** 3 * rods[1].v * dx


def growth(events, settled):
    sizes = [process.memory_info().rss for _ in events]
    return (sizes[-1] - sizes[settled]) / 1e6


def build_and_drop(count):
    for number in range(count):
        yield rods[number % 5 == 0].stepper(dt=1.0, order=1).solve()


growths = growth(build_and_drop(900), 300), growth(rods[0].stepper(dt=2.5e-4), 1000)
if WORLD.rank == 0:
    print(*growths)
