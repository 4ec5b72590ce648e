"""A run with `autosave` at PATH that sends itself SIGTERM, in the CASE given."""

import os
import signal
import sys
import threading
import time

from problems import WORLD, Rod

from epde_pde.fem.backend import exits

case, path = sys.argv[1:]


def terminate():
    os.kill(os.getpid(), signal.SIGTERM)


def update(now):
    if 0.45 < now < 0.55 and case != "after a thread" and WORLD.rank == WORLD.size - 1:
        terminate()
        time.sleep(0.2)  # for the main thread to take the signal


stepper = Rod(0.5).stepper(dt=0.1, order=1, update=update)
stepper.autosave(path)
if "thread" in case:
    (worker := threading.Thread(target=stepper.solve)).start()
    worker.join()
    if case == "after a thread":
        terminate()
    time.sleep(10)
    print("still running", flush=True)
else:
    exits.PATIENCE = 1
    try:
        stepper.solve()
    except SystemExit:
        if case == "own status":
            sys.exit(3)
        raise
    finally:
        if WORLD.rank == 0:
            time.sleep(3)
            print("cleaned up")
