"""The built-in experiments. A new one is one file here, and one line below."""

from . import attacks, baselines, cost, forgetting, matrix, necessity, parameters, robustness

STUDIES = {
    module.STUDY.name: module.STUDY
    for module in (necessity, matrix, robustness, cost, attacks, parameters, baselines, forgetting)
}
