"""In FOLDER: finish each NAMED run, unbroken and from its checkpoint, and save it too."""

import sys
from pathlib import Path

import numpy as np
import restartable
from problems import WORLD
from restartable import edge_elements, samples

folder, results = Path(sys.argv[1]), {}
for name in sys.argv[2:]:
    build = getattr(restartable, name)
    u, stepper = build()
    stepper.advance(0.3)
    stepper.save(folder / f"{name}-{WORLD.size}.h5")
    results[f"{name} unbroken"] = samples(stepper.solve())
    u, stepper = build()
    stepper.load(folder / f"{name}-1.h5")
    results[f"{name} resumed"] = samples(stepper.solve())
edge_elements()[1].save(folder / "edges.h5")
if WORLD.rank == 0:
    np.savez(folder / f"results-{WORLD.size}.npz", **results)
