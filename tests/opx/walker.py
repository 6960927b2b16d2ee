"""A small interpreter for QUA programs, written from the device's rules alone.

It shares no code with the bridge: it runs the program's protobuf against the config, keeping
one clock, frame and oscillator for each element.
"""

import operator
from collections import defaultdict
from dataclasses import dataclass

import numpy as np
import qutip
from scipy.interpolate import CubicSpline

_OPERATORS = {"ADD": operator.add, "LT": operator.lt, "SUB": operator.sub}


@dataclass
class Played:
    element: str
    operation: str
    start: float  # ns
    length: float
    samples: np.ndarray  # I + iQ, with the scale and the frame
    hertz: float
    origin: float  # when the oscillator's phase was last reset


class Walker:
    def __init__(self, program, config):
        self.config, self.played, self.saved = config, [], defaultdict(list)
        self.clock, self.frame = defaultdict(float), defaultdict(float)
        self.hertz, self.origin, self.pending = {}, defaultdict(float), set()
        script = program.qua_program.script
        self.memory = {v.name: [float(x.value) for x in v.value] for v in script.variables}
        self.run(script.body)

    def value(self, expression):
        kind = expression.WhichOneof("expression_oneof")
        if kind == "literal":
            return float(expression.literal.value)
        if kind == "variable":
            return self.memory[expression.variable.name]
        node = expression.binaryOperation
        name = node.DESCRIPTOR.fields_by_name["op"].enum_type.values_by_number[node.op].name
        return _OPERATORS[name](self.value(node.left), self.value(node.right))

    def run(self, body):
        for statement in body.statements:
            kind = statement.WhichOneof("statement_oneof")
            getattr(self, f"do_{kind}")(getattr(statement, kind))

    def do_for(self, node):
        self.run(node.init)
        while self.value(node.condition):
            self.run(node.body)
            self.run(node.update)

    def do_forEach(self, node):
        for row in zip(*(self.memory[i.array.name] for i in node.iterator), strict=True):
            self.memory.update(zip((i.variable.name for i in node.iterator), row))
            self.run(node.body)

    def do_assign(self, node):
        self.memory[node.target.variable.name] = self.value(node.expression)

    def do_strictTiming(self, node):
        self.run(node.body)

    def do_align(self, node):
        names = [qe.name for qe in node.qe] or list(self.config["elements"])
        self.clock.update(dict.fromkeys(names, max(self.clock[name] for name in names)))

    def do_wait(self, node):
        assert self.value(node.time) >= 4
        for qe in node.qe:
            self.clock[qe.name] += 4 * self.value(node.time)

    def do_zRotation(self, node):
        self.frame[node.qe.name] += self.value(node.value)

    def do_resetFrame(self, node):
        self.frame[node.qe.name] = 0

    def do_resetPhase(self, node):
        self.pending.add(node.qe.name)

    def do_updateFrequency(self, node):
        self.hertz[node.qe.name] = self.value(node.value)

    def do_save(self, node):
        self.saved[node.tag].append(len(self.played))

    def do_measure(self, node):
        assert node.measureProcesses[0].analog.HasField("rawTimeTagging")
        self.play(node.qe.name, node.pulse.name, 1, None)

    def do_play(self, node):
        scale = self.value(node.amp.v0) if node.HasField("amp") else 1
        length = 4 * self.value(node.duration) if node.HasField("duration") else None
        self.play(node.qe.name, node.namedPulse.name, scale, length)

    def play(self, element, operation, scale, length):
        pulse = self.config["pulses"][self.config["elements"][element]["operations"][operation]]
        length, samples = length or pulse["length"], np.zeros(1, complex)
        assert length >= 16
        assert length % 4 == 0
        for channel, name in pulse.get("waveforms", {}).items():
            waveform = self.config["waveforms"][name]
            values = np.atleast_1d(waveform.get("samples", waveform.get("sample")))
            if "sampling_rate" in waveform:
                assert abs(values.size * 1e9 / waveform["sampling_rate"] - length) < 1e-6
            samples = samples + values * (1j if channel == "Q" else 1)
        if element in self.pending:
            self.pending.remove(element)
            self.origin[element] = self.clock[element]
        samples = samples * scale * np.exp(2j * np.pi * self.frame[element])
        timing = self.hertz.get(element, 0), self.origin[element]
        self.played.append(
            Played(element, operation, self.clock[element], length, samples, *timing)
        )
        self.clock[element] += length

    def shots(self):
        """What was played up to each measurement."""
        ends = [i + 1 for i, p in enumerate(self.played) if p.element == "SPCM1"]
        return [self.played[a:b] for a, b in zip([0, *ends], ends)]


def final_z(plays, signal, start, stop, gain=np.pi / 0.032 / 0.1):
    """<σz> in QuTiP after the NV's plays from ``start`` to ``stop``; ``signal`` takes ns."""
    plays = [p for p in plays if p.element == "NV"]
    edges = np.unique([start, stop, *(t for p in plays for t in (p.start, p.start + p.length))])
    state = qutip.basis(2, 0)
    for a, b in zip(edges[:-1], edges[1:]):
        samples = next((gain * p.samples for p in plays if p.start == a), np.zeros(1))
        step = (b - a) / samples.size
        t = np.linspace(0, b - a, max(samples.size, int((b - a) / 40), 8) + 1)
        drive = np.append(samples, 0), np.linspace(0, b - a, samples.size + 1) / 1000, 0
        if samples.size > 1 and step > 1:
            drive = CubicSpline((np.arange(samples.size) + 0.5) * step, samples)(t), t / 1000, 3
        H = [[qutip.sigmaz() / 2, qutip.coefficient(signal(a + t), tlist=t / 1000)]]
        for op, part in (qutip.sigmax(), drive[0].real), (qutip.sigmay(), drive[0].imag):
            H.append([op / 2, qutip.coefficient(part, tlist=drive[1], order=drive[2])])
        options = {
            "atol": 1e-10,
            "rtol": 1e-10,
            "nsteps": 10**9,
            "max_step": min(step, 40) / 1000,
        }
        state = qutip.sesolve(H, state, [0, (b - a) / 1000], options=options).final_state
    return qutip.expect(qutip.sigmaz(), state)
