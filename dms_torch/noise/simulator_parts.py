"""The path under which earlier releases pickled these. See ``simulation``."""

from dms_torch.noise.simulation.parts import Simulated

__all__ = ["Simulated"]
