"""Match a loop's signals, by name, with the inputs and outputs of a user's plant."""

from __future__ import annotations

from collections.abc import Collection

from ...designer.errors import InputError
from ...designer.models.loop_model import LoopModel


def disturbance_names(model: LoopModel) -> list[str]:
    """The plant's names for w and then for each feed-forward. No feed-forward can be "_load"."""
    names = [f.name for f in model.feedforward]
    return ["_load" if "load" in names else "load", *names]


class Ports:
    """The signals of a python-control system or an FMU, and the value that each input is to hold.

    u and y are the signals of those names, or else the only ones that have no other meaning.

    Args:
        model: the loop. Each feed-forward begins at its operating point.
        inputs, outputs: the names that the plant has.
        power_up: leave u unset until the first step; otherwise it begins at its operating point.
        first: where several signals could be u or y, take the first and raise no error.
    """

    def __init__(
        self,
        model: LoopModel,
        inputs: Collection[str],
        outputs: Collection[str],
        power_up: bool,
        first: bool = False,
    ) -> None:
        self._inputs, self._rest = inputs, {f.name: f.rest for f in model.feedforward}
        further, load = [x.name for x in model.further], disturbance_names(model)[0]

        def main(name: str, kind: str, names: Collection[str]) -> str:
            others = [x for x in names if x not in further]
            if kind == "input" or (len(others) > 1 and not first):
                others = [x for x in others if x != load]
            if name not in names and len(others[: 1 if first else None]) != 1:
                listed = ", ".join(names) or "none"
                raise InputError(f'needs a real {kind} named "{name}"; it has {listed}')
            return name if name in names else others[0]

        self.u = main("u", "input", inputs)
        self.outputs = {"y": main("y", "output", outputs)} | {x: x for x in further if x in outputs}
        self.held = {name: value for name, value in self._rest.items() if name in inputs}
        self.held |= {} if power_up else {self.u: model.inputs[0].rest}

    def disturb(self, name: str, value: float) -> None:
        """Hold a disturbance. The plant needs no input for one that it reports, or that rests."""
        if name in self._inputs:
            self.held[name] = value
        elif name not in self._rest or not (name in self.outputs or value == self._rest[name]):
            raise InputError(f'it has no real input "{name}"')
