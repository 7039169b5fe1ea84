"""Finding what kind of noise an image has, from the image alone."""

from dms_torch.noise.estimation.evidence import Evidence
from dms_torch.noise.estimation.examination import Estimate, examine, examine_white

__all__ = ["Estimate", "Evidence", "examine", "examine_white"]
