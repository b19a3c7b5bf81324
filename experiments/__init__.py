"""The experiments of the five papers, each published figure beside ours.

docs/experiments.md has the results, and the choices made where a paper leaves something out.
"""

from experiments import halko, pan, pan_luan, shabat, woolfe
from experiments.table import Experiment

EXPERIMENTS = {
    item.name: item
    for paper in (woolfe, halko, pan, pan_luan, shabat)
    for item in vars(paper).values()
    if isinstance(item, Experiment)
}
