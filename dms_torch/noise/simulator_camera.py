"""The path under which earlier releases pickled these. See ``simulation``."""

from dms_torch.noise.simulation import Camera

__all__ = ["Camera"]
