"""Test the compiled C of a matrix controller against the reference and against its bounds."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np
from flint import fmpq

from ..codegen.bank import Bank
from ..codegen.bank_certificate import BankCertificate
from ..codegen.emit.environment import templates
from ..codegen.proof.overflow import Sizes, output_error
from ..designer.models.closed_loop import MatrixLoop
from ..designer.models.loop_model import MatrixProblem
from ..designer.polynomials.matrix import PolyMatrix
from ..designer.polynomials.poly import Floats
from ..designer.polynomials.rationals import binary
from .calls import INIT, PRESET, START, STEP, Answers, Calls, state_type
from .checks.on_host import RUNS, agreed, untested
from .checks.result import Check, Findings
from .checks.saturation import FullSizeRun, first_failure
from .checks.worst_cases import lifetime
from .host.child_process import Process
from .host.compiler import FirmwareError
from .reference import Reference


class BankSimulator(Process):
    """The compiled matrix controller. A call is the row (what, r…, y…, u…)."""

    def __init__(self, name: str, files: Mapping[str, str | bytes], bank: Bank) -> None:
        self.bank, self._signal = bank, np.dtype(bank.format.name)
        page = templates().get_template("harness/matrix_loop.c.j2")
        codes = {"STEP": STEP, "PRESET": PRESET, "START": START}
        has_start = bank.channels[0].has_start
        driver = page.render(
            codes, name=name, kind=bank.format, order=bank.order, has_start=has_start
        )
        super().__init__(name, files, driver)

    def run(self, calls: Calls) -> Answers:
        count, inputs, state = (
            len(calls),
            len(self.bank.channels),
            state_type(self.bank.channels[0]),
        )
        outputs, faults, states = self._call(
            "superstable_run_calls",
            [np.array([count], np.int32), np.asarray(calls, self._signal)],
            [
                (self._signal, count * inputs),
                (np.dtype("u4"), count),
                (state, count * inputs * self.bank.order),
            ],
        )
        return Answers(outputs.reshape(count, inputs), faults, states.reshape(count, inputs, -1))

    def loop(
        self, problem: MatrixProblem, r: Floats, w: Floats, noise: Floats
    ) -> tuple[Floats, Floats, Calls]:
        """y less its rest, u, and the calls that were made. Signals have a row per sample."""
        plant, scalings, count = problem.plant, self.bank.scalings, len(r)
        (p, m), real = plant.shape, np.dtype(float)
        model = (PolyMatrix.identity(p) - plant.A).beside(plant.B).beside(plant.C)
        lags = model.degree + 1
        rows = np.array(
            [[[float(x[lag]) for x in row] for lag in range(lags)] for row in model.rows]
        )
        rest = np.array([channel.rest for channel in (*problem.outputs, *problem.inputs)], float)
        lsb = [float(y.y_lsb) for y in scalings.outputs] + [float(u.u_lsb) for u in scalings.inputs]
        history = np.hstack([np.zeros((count, p + m)), w])
        results = self._call(
            "superstable_run_loop",
            [
                np.array([count, lags, model.shape[1]], np.int32),
                rows,
                rest,
                np.array(lsb),
                r,
                noise,
                history,
            ],
            [(real, count * p), (real, count * m), *((self._signal, count * n) for n in (p, p, m))],
        )
        y, u, *counts = (x.reshape(count, -1) for x in results)
        steps = np.hstack([np.full((count, 1), STEP, self._signal), *counts])
        return y, u, np.vstack([np.eye(1, steps.shape[1], dtype=self._signal) * INIT, steps])


def open_loop_calls(bank: Bank) -> Calls:
    """Stretches from well inside the clamps to the ends of the type, each after a preset."""
    random, kind, scalings = np.random.default_rng(0), bank.format, bank.scalings
    limits = np.array([float(y.input_limit) for y in scalings.outputs] * 2)
    low, high = np.array([[float(u.u_min), float(u.u_max)] for u in scalings.inputs]).T
    top = float(np.finfo(kind.name).max) if kind.is_float else 2.0 ** (kind.bits - 1) - 1
    everyday = limits / (2**17 if kind.is_float else 4)
    blocks = [np.eye(1, 1 + len(limits) + len(low)) * INIT]
    for size in (*(everyday * 8.0**-n for n in range(5)), 2 * limits, np.full(len(limits), top)):
        signals = random.uniform(-1, 1, (96, len(limits))) * np.maximum(
            size, 2 * (not kind.is_float)
        )
        signals[48:72] = np.sign(signals[48]) * size  # Long enough to saturate.
        if kind.is_float:
            signals[[80, 90], [0, -1]] = np.nan, np.inf
        what = np.where(np.arange(96) == 1, PRESET, STEP)
        if bank.channels[0].has_start:
            what[[30, 90]] = START  # For floats, the second has a faulty y.
        blocks.append(np.column_stack([what, signals, random.uniform(low, high, (96, len(low)))]))
        blocks.append(blocks[0])
    table = np.vstack(blocks).clip(-top, top) if not kind.is_float else np.vstack(blocks)
    with np.errstate(over="ignore"):
        return (table if kind.is_float else table.round()).astype(kind.name)


def _allowances(bank: Bank, calls: Calls) -> list[float]:
    """The proved rounding error of each float channel, at the sizes in these calls."""
    ys, us = bank.scalings.outputs, bank.scalings.inputs
    seen = np.nan_to_num(np.abs(calls[:, 1 : 1 + 2 * len(ys)].astype(float))).reshape(-1, len(ys))
    peaks = np.where(seen < [float(y.input_limit) for y in ys], seen, 0).max(axis=0)
    r = [max(binary(peak), abs(y.y_rest)) for peak, y in zip(peaks, ys, strict=True)]
    found = []
    for i, channel in enumerate(bank.channels):
        sizes = [*(2 * x for x in r), *r, *(u.u_size for j, u in enumerate(us) if j != i)]
        others = tuple(zip(dict(channel.others), sizes, strict=True))
        found.append(2 * float(output_error(channel, Sizes(fmpq(), fmpq(), us[i].u_size, others))))
    return found


def first_mismatch(bank: Bank, calls: Calls, answers: Answers) -> str:
    """Where the answers leave the reference, which is one scalar `Reference` per channel."""
    ys, is_float = bank.scalings.outputs, bank.format.is_float
    number, p = float if is_float else int, len(ys)
    limits = [number(y.input_limit) for y in ys] * 2
    rest = [number(y.y_rest) for y in ys] * 2 + [number(u.u_rest) for u in bank.scalings.inputs]
    references, faults = [Reference(channel) for channel in bank.channels], 0
    allowed, waiting = [0.0] * len(references), False
    safe = [number(u.u_safe) for u in bank.scalings.inputs]
    ends = np.append(np.flatnonzero(calls[:, 0] == INIT), len(calls))
    for t, ((what, *values), given) in enumerate(
        zip(calls.tolist(), answers.outputs.tolist(), strict=True)
    ):
        if what == INIT:
            values, faults = rest, 0
            allowed = _allowances(bank, calls[t : ends[ends > t][0]]) if is_float else allowed
        if what == START:
            faults, waiting = 0, True
            for reference, value in zip(references, safe, strict=True):
                reference.output = value
        checked = what == STEP
        if what == START or (waiting and checked):
            what, values = PRESET, [*values[p : 2 * p] * 2, *safe]
        pairs, u = list(zip(values, limits, strict=False)), values[2 * p :]
        if is_float and not (all(abs(x) < top for x, top in pairs) and all(map(math.isfinite, u))):
            faults, expected = faults + 1, [reference.output for reference in references]
        else:
            read = [x if is_float else min(max(x, -top), top - 1) for x, top in pairs]
            shared = [
                0,
                0,
                0,
                0,
                *(r - y for r, y in zip(read[:p], read[p:], strict=True)),
                *read[:p],
            ]
            expected = [
                x.respond(shared) if what == STEP else x.clamp(v)
                for x, v in zip(references, u, strict=True)
            ]
            waiting = False
            u = given if is_float and what == STEP else expected
            for i, reference in enumerate(references):
                follow = reference.advance if what == STEP else reference.settle
                follow([*shared, *u[:i], *u[i + 1 :]], u[i])
        gaps = zip(given, expected, allowed, strict=True)
        if checked and not all(abs(x - y) <= most for x, y, most in gaps):
            return f"call {t}: u is {given} where the reference has {expected}"
        if answers.faults is not None and answers.faults[t] != faults:
            return f"call {t}: the count of faults is not {faults}"
        states = [reference.state for reference in references]
        if not is_float and answers.states is not None and answers.states[t].tolist() != states:
            return f"call {t}: the state differs from the reference's"
    return ""


def _worst_cases(
    problem: MatrixProblem, bank: Bank
) -> Iterator[tuple[Floats, Floats, Floats, bool]]:
    """r, w and noise that push each y and each u furthest; the flag marks runs without a step."""
    loop, outputs = MatrixLoop(problem.plant, bank.controller), problem.outputs
    count = 2 * lifetime(
        *(x for table in (loop.steps, loop.disturbance, loop.noise) for row in table for x in row)
    )
    for kicks, from_w, from_noise in zip(loop.steps, loop.disturbance, loop.noise, strict=True):
        w, noise = (
            np.array([np.sign(x.samples(count))[::-1] for x in row]).T * sizes
            for row, sizes in (
                (from_w, problem.disturbances),
                (from_noise, [c.noise for c in outputs]),
            )
        )
        r = np.zeros((count, len(outputs)))
        yield r.copy(), w, noise, True
        for j, samples in enumerate(kick.samples(count) for kick in kicks):
            peak = int(np.argmax(np.abs(samples)))
            r[count - 1 - peak :, j] = outputs[j].step * np.sign(samples[peak])
        yield r, w, noise, False


def _simulate(
    simulator: BankSimulator, problem: MatrixProblem, certificate: BankCertificate
) -> tuple[Check, dict[str, float], list[Calls]]:
    bank, reached, samples = simulator.bank, dict.fromkeys(certificate.bounds, 0.0), 0
    calls, tested = list[Calls](), False
    low, high = np.array([[float(u.u_min), float(u.u_max)] for u in bank.scalings.inputs]).T
    tops = np.array(
        [float(y.input_limit) - (not bank.format.is_float) for y in bank.scalings.outputs] * 2
    )
    # The simulated plant runs in doubles.
    slack = 1e-9 * max(abs(end) for c in (*problem.outputs, *problem.inputs) for end in c.range)
    for r, w, noise, steady in _worst_cases(problem, bank):
        y, u, made = simulator.loop(problem, r, w, noise)
        read, given = np.split(made[1:, 1:].astype(float), [len(tops)], axis=1)
        clamped = ((given <= low) | (given >= high)).any(axis=1) | (np.abs(read) >= tops).any(
            axis=1
        )
        free = int(np.argmax(clamped)) if certificate.condition and clamped.any() else len(r)
        calls, samples = [*calls, made[:200]], samples + free
        tested |= bool(y[:free].any() or r[:free].any())
        for name, values in (
            ("steady_error" if steady else "tracking_error", r - y),
            ("control", u),
        ):
            peaks, bounds = np.abs(values[:free]).max(axis=0, initial=0.0), certificate.bounds[name]
            if not (peaks <= np.add(bounds, slack)).all():
                detail = f"a worst case reaches {peaks.tolist()}, above {name} = {bounds}"
                return Check("simulation", False, detail), {}, calls
            reached[name] = max(reached[name], round(min(float((peaks / bounds).max()), 1.0), 3))
    if not tested:
        return Check("simulation", False, untested(len(calls))), {}, calls
    shares = ", ".join(f"{100 * share:.0f} % of {name}" for name, share in reached.items())
    detail = f"{len(calls)} closed-loop runs ({samples} unclamped samples) reach {shares}"
    return Check("simulation", True, detail), reached, calls


def _at_full_size(
    simulator: BankSimulator, problem: MatrixProblem, certificate: BankCertificate
) -> Iterator[FullSizeRun]:
    loop = MatrixLoop(problem.plant, simulator.bank.controller)
    steps = np.array([y.step for y in problem.outputs])
    spans = np.array([y.range[1] - y.range[0] for y in problem.outputs])

    def errors(r: Floats, w: Floats, count: int) -> tuple[Floats, bool]:
        r, w = np.tile(r, (count, 1)), np.tile(w, (count, 1))
        y, _, calls = simulator.loop(problem, r, w, 0 * r)
        ends = [(float(u.u_min), float(u.u_max)) for u in simulator.bank.scalings.inputs]
        last = zip(calls[-1, -len(ends) :].tolist(), ends, strict=True)
        return r - y, any(u in limits for u, limits in last)

    for sign, load in product((1, -1), (0, 1, -1)):
        yield FullSizeRun(
            f"steps of {(sign * steps).tolist()}{' under full loads' * bool(load)}",
            partial(errors, sign * steps, load * np.array(problem.disturbances)),
            lifetime(
                *(x for table in (loop.steps, loop.disturbance) for row in table for x in row)
            ),
            bool((np.abs(problem.plant.A.inverse()[1].poles()) < 1 - 1e-12).all()),
            spans,
            2 * np.array(certificate.rounding) + steps.max() / 1000 + 1e-9 * spans,
            np.array(certificate.bounds["steady_error"]),
        )


def run_bank_checks(
    name: str,
    files: Mapping[str, str | bytes],
    problem: MatrixProblem,
    bank: Bank,
    certificate: BankCertificate,
) -> Findings:
    calls, found = open_loop_calls(bank), Findings([])
    try:
        with BankSimulator(name, files, bank) as simulator:
            if not certificate.failure:
                check, reached, made = _simulate(simulator, problem, certificate)
                calls, found = np.vstack([calls, *made]), Findings([check], reached)
                if certificate.condition:
                    runs = _at_full_size(simulator, problem, certificate)
                    found.checks.append(Check("saturation", *first_failure(runs)))
            mismatch = first_mismatch(bank, calls, simulator.run(calls))
    except FirmwareError as error:
        return Findings([Check("runs", False, str(error))])
    reference = Check("reference", not mismatch, mismatch or agreed(len(calls), bank.format))
    return replace(found, checks=[RUNS, reference, *found.checks])
