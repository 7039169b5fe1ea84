"""The path under which earlier releases pickled these. See ``simulation``."""

from dms_torch.noise.simulation import Camera, Microscope, simulate_noise

__all__ = ["Camera", "Microscope", "simulate_noise"]
