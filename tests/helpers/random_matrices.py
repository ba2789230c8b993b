"""Seeded specs with several inputs and outputs."""

import numpy as np


def _entry(random, variable, diagonal):
    gain = random.choice([-1, 1]) * random.uniform(*((1, 2) if diagonal else (0.05, 0.5)))
    if not diagonal and random.random() < 0.2:
        return 0
    if variable == "s":
        delay = random.choice([0, 0, 0.4, 1])
        return f"{gain:.3f}*exp(-{delay}*s)/({random.uniform(1, 8):.2f}*s+1)"
    pole = random.uniform(-0.5, 1.15 if diagonal else 0.9)
    return f"{gain:.3f}/(z-({pole:.2f}))"


def matrix_tables(seed):
    random = np.random.default_rng(seed)
    size, variable = int(random.choice([2, 2, 3])), random.choice(["s", "z"])
    inputs = size + int(size == 2 and random.random() < 0.2)
    integrators = int(inputs == size and random.random() < 0.7)

    def channel(span, **sizes):
        table = {"range": [-span, span]} | {
            key: float(random.choice([0, 1, 1]) * random.uniform(0, top))
            for key, top in sizes.items()
        }
        if random.random() < 0.5:
            table["lsb"] = span / float(random.uniform(2000, 7000))
        if random.random() < 0.4:
            table["rest"] = float(random.uniform(-0.2, 0.2) * span)
        return table

    return {
        "name": "loop",
        "sample_time": 1.0,
        "plant": {
            "tf": [[_entry(random, variable, i == j) for j in range(inputs)] for i in range(size)]
        },
        "outputs": [channel(20, step=1, noise=0.02) for _ in range(size)],
        "inputs": [channel(float(random.choice([5, 80])), disturbance=0.3) for _ in range(inputs)],
        "design": {"integrators": integrators, "dof": int(random.choice([1, 2]))}
        | [{"method": "equalized"}, {}, {"poles": [0.6]}, {"poles": [0.5, 0.8]}][seed // 4 % 4],
        "code": {"format": ["int16", "int32", "float32", "float64"][seed % 4]},
    }
