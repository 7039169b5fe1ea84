"""Realistic noise for clean images: the detectors of microscopes, and cameras."""

from dms_torch.noise.simulation.camera import Camera
from dms_torch.noise.simulation.microscope import CORRELATIONS, Microscope
from dms_torch.noise.simulation.recording import random_instrument, simulate_noise

__all__ = ["CORRELATIONS", "Camera", "Microscope", "random_instrument", "simulate_noise"]
