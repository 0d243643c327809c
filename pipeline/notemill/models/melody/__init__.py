"""`tied-svm` for the melody task."""

from notemill.models.melody.estimator import MelodySVM

__all__ = ["MelodySVM"]
