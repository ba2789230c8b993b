"""Heater 1 of TCLabModel, the simulated Temperature Control Lab of the PyPI package tclab.

Run as a script, it logs a step test: python temperature_lab.py LOG.csv
"""

import random
import sys

from tclab import TCLabModel


class Plant:
    def __init__(self, sample_time):
        self.h, self.time, self.lab = sample_time, 0.0, TCLabModel(synced=False)
        self.lab.tlast = 0.0  # It would otherwise count from the wall clock.

    def measure(self):
        return self.lab.T1

    def advance(self, u):
        self.lab.Q1(u)
        self.time += self.h
        self.lab.update(self.time)


if __name__ == "__main__":
    random.seed(0)
    plant = Plant(2.0)
    with open(sys.argv[1], "w", encoding="utf-8") as log:
        print("time (s),heater (%),temperature (degC)", file=log)
        for power in [0] * 30 + [100] * 400 + [30] * 400:
            print(f"{plant.time:g},{power},{plant.measure():.2f}", file=log)
            plant.advance(power)
