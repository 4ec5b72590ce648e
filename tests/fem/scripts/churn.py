"""Build and drop so many steppers, then take 4 times as many steps; print each growth in MB."""

import sys

import psutil
from problems import WORLD, Rod
from ufl import dx

process, count = psutil.Process(), int(sys.argv[1])
taken = [WORLD.Dup() for _ in range(1800)]  # so that a leak soon uses up MPICH's 2,048
rods = [Rod(0.5, cells=200), Rod(0.5, cells=200)]
rods[1].F += rods[1].u ** 3 * rods[1].v * dx


def growth(events, settled):
    sizes = [process.memory_info().rss for _ in events]
    return (sizes[-1] - sizes[settled]) / 1e6


def build_and_drop():
    for number in range(count):
        yield rods[number % 5 == 0].stepper(dt=1.0, order=1).solve()


growths = growth(build_and_drop(), 300), growth(rods[0].stepper(dt=0.25 / count), 1000)
if WORLD.rank == 0:
    print(*growths)
