"""A run that is killed in mid-write, meets a full disk or waits for SIGTERM: HOW and PATH."""

import os
import resource
import signal
import sys
import time

import h5py
from problems import WORLD, Rod

how, path = sys.argv[1:]
pause = 0.02 * (how == "wait")
stepper = Rod(0.5).stepper(dt=1e-3, update=lambda now: time.sleep(pause))
stepper.advance(0.05)
stepper.save(path)
stepper.advance(0.06)

if how == "kill":
    write, rows = h5py.Dataset.__setitem__, iter(range(20))

    def write_until_killed(dataset, place, values):
        write(dataset, place, values)
        dataset.file.flush()
        if next(rows, None) is None:
            os.kill(os.getpid(), signal.SIGKILL)

    h5py.Dataset.__setitem__ = write_until_killed
    stepper.save(path)
elif how == "fill":
    for limit in (0, 3000, 50_000):
        resource.setrlimit(resource.RLIMIT_FSIZE, (limit, resource.RLIM_INFINITY))
        try:
            stepper.save(path)
        except OSError as error:
            print(error)
else:
    stepper.autosave(path, seconds=3600)
    if WORLD.rank == WORLD.size - 1:
        print(os.getpid(), flush=True)
    stepper.solve()
