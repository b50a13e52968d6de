"""The built-in experiments."""

from . import forgetting, matrix
from .paper import attacks, baselines, cost, necessity, parameters, robustness

_ALL = necessity, matrix.matrix, robustness, cost, attacks, parameters, baselines, forgetting.forgetting
STUDIES = {study.name: study for study in _ALL}
