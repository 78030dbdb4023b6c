"""Response curves, their information functions Ψ, and dose scales."""

from stagewise.models.curve import Curve, Ratio
from stagewise.models.model import Guess, Model, model_names
from stagewise.models.targets import Target

__all__ = ["Curve", "Guess", "Model", "Ratio", "Target", "model_names"]
