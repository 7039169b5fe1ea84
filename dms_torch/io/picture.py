"""The names under which earlier releases pickled these."""

from dms_torch.io.errors import ImageFileError, ImageFileWarning
from dms_torch.io.raster import find_measured
from dms_torch.io.scene import Picture

__all__ = ["ImageFileError", "ImageFileWarning", "Picture", "find_measured"]
