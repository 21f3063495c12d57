from .estimator import FieldEstimator
from .measurement import Measurement
from .outcome import Event, EventKind, FieldEstimate, Misfit
from .settings import FieldSettings

__all__ = ["Event", "EventKind", "FieldEstimate", "FieldEstimator", "FieldSettings", "Measurement", "Misfit"]
