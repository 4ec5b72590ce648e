"""How each kind of operator keeps its past: one small class for each, behind `Memory`."""
