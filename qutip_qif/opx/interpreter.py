"""An interpreter for QUA programs, written from Quantum Machines' guides alone.

It shares no code with the rest of the bridge, so that it can check it. The rules that it keeps:

- Elements on one core play one after the other. Loops and branches align their elements.
- A phase reset acts at the element's next play or align; an align is a wait.
- Elements with one oscillator share their frequency and frame.
- A fixed-point number has 28 bits after the point, and wraps at ±8.
- Ports add their delay, and an MW-FEM 141 or 161 ns. Analog lags digital by 136 ns.
- A switch or a triggered Octave is open only while the pulse's own marker is high.
- Samples can only be lengthened, and not at 2 GS/s. Time tagging needs 36 ns of flight.
"""

import operator
from collections import defaultdict
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._checks import Array

Node = dict[str, Any]
_OPERATORS = {
    "ADD": operator.add,
    "SUB": operator.sub,
    "MULT": operator.mul,
    "LT": operator.lt,
    "GT": operator.gt,
    "EQ": operator.eq,
    "SHR": operator.rshift,
    "AND": operator.and_,
    "OR": operator.or_,
}


def as_tree(program: Any) -> Node:
    """A program as nested dicts, with either version of the SDK."""
    message = program.qua_program
    if hasattr(message, "to_dict"):
        return message.to_dict()
    from google.protobuf.json_format import MessageToDict

    return MessageToDict(message)


def _nested(node: Any) -> Any:
    """A chain of stream processing as lists of words, without the wrappers of the oldest SDK."""
    if isinstance(node, dict):
        return _nested(next(iter(node.values())))
    return node if isinstance(node, str) else [_nested(part) for part in node]


def _fixed(value: float) -> float:
    return (round(value * 2**28) + 2**31) % 2**32 / 2**28 - 8


def _elements_in(node: Any) -> set[str]:
    if isinstance(node, list):
        return set().union(*map(_elements_in, node))
    if not isinstance(node, dict):
        return set()
    named = node.get("qe", [])
    own = {qe["name"] for qe in (named if isinstance(named, list) else [named])}
    return own | _elements_in(list(node.values()))


def _require(holds: bool, rule: str) -> None:
    if not holds:
        raise ValueError(f"the program breaks a rule of the controller: {rule}")


@dataclass
class Played:
    """One pulse or measurement. Times are in ns, on the controller's clock."""

    element: str
    operation: str
    start: float
    length: float
    samples: Array  # I + iQ, with the scale and the frame
    hertz: float
    origin: float  # when the oscillator's phase was last reset
    lag: float  # from the clock to the connector
    open_for: float  # how long the marker is high


class Detection(NamedTuple):
    """How a measurement reads: into an array with ``room`` for tags, or with these ``weights``.

    There is one weight for each clock cycle.
    """

    room: int = 0
    weights: Array | None = None


class Readings(tuple[int, ...]):
    """A sum of measurements whose outcomes are still open, by their places among the plays."""

    def __radd__(self, zero: Any) -> "Readings":
        return self

    def __add__(self, other: Any) -> "Readings":
        return Readings((*self, *other))


class Interpreter:
    """Runs a program, or its first ``sweeps``. ``io`` gives the values of IO1 in turn; then 0.

    ``played`` has every pulse, ``streams`` the values sent to each stream, and ``saved`` and
    ``pauses`` the number of pulses that came before each save and each pause. ``detections``
    tells how each measurement reads, by its place among the plays. ``processing`` has the chain
    that makes each result, and ``counters`` the streams that count the ``total`` sweeps.
    """

    def __init__(
        self, program: Any, config: Node, sweeps: float = np.inf, io: tuple[int, ...] = ()
    ) -> None:
        self.config, self._sweeps, self._io = config, sweeps, iter(io)
        self.played: list[Played] = []
        self.pauses: list[int] = []
        self.saved: dict[str, list[int]] = defaultdict(list)
        self.streams: dict[str, list[Any]] = defaultdict(list)
        self.clock: dict[str, float] = defaultdict(float)
        self.frame: dict[str, float] = defaultdict(float)
        self._origin: dict[str, float] = defaultdict(float)
        self._hertz: dict[str, float] = {}
        self._pending: set[str] = set()
        self._aligned: dict[int, set[str]] = {}
        tree = as_tree(program)
        script = tree["script"]
        self.processing = _nested(tree.get("resultAnalysis", {}).get("model", []))
        self.detections: dict[int, Detection] = {}
        self.counters: set[str] = set()
        self.total, self._counter = 1, ""
        self._declared = {each["name"]: each for each in script.get("variables", [])}
        self._memory: Node = {}
        for variable in script.get("variables", []):
            values = [self._value({"literal": x}) for x in variable.get("value", ())]
            self._memory[variable["name"]] = values or 0
        self._outermost = [each.get("for") for each in script["body"].get("statements", [])]
        self._run(script["body"])

    def _shared(self, name: str, *keys: str) -> str:
        element = self.config["elements"][name]
        return next((element[key] for key in keys if key in element), name)

    def _core(self, name: str) -> str:
        return self._shared(name, "core", "thread")

    def _oscillator(self, name: str) -> str:
        return self._shared(name, "oscillator")

    def _value(self, expression: Node) -> Any:
        ((kind, node),) = expression.items()
        if kind == "literal":
            is_real = node.get("type") == "REAL"
            return _fixed(float(node["value"])) if is_real else int(node["value"])
        if kind == "variable":
            return next(self._io, 0) if "ioNumber" in node else self._memory[node["name"]]
        if kind == "libFunction":
            a, b = (self._value(each["scalar"]) for each in node["arguments"])
            return _fixed(a * b) if node["functionName"] == "mul_fixed_by_int" else int(a * b)
        left, right = self._value(node["left"]), self._value(node["right"])
        result = _OPERATORS[node.get("op", "ADD")](left, right)
        return _fixed(result) if isinstance(result, float) else result

    def _run(self, body: Node) -> None:
        for statement in body.get("statements", []):
            ((kind, node),) = statement.items()
            getattr(self, f"_do_{kind.lower()}")(node)

    def _names(self, node: Node) -> set[str]:
        if id(node) not in self._aligned:
            self._aligned[id(node)] = _elements_in(node)
        return self._aligned[id(node)]

    def _align(self, names: set[str]) -> None:
        for name in names & self._pending:
            self._restart(name)
        cores = {self._core(name) for name in names}
        self.clock.update(dict.fromkeys(cores, max((self.clock[c] for c in cores), default=0)))

    def _restart(self, name: str) -> None:
        self._pending.remove(name)
        self._origin[self._oscillator(name)] = self.clock[self._core(name)]

    def _do_for(self, node: Node) -> None:
        self._run(node.get("init", {}))
        left = np.inf
        if any(node is each for each in self._outermost):
            left, ((_, condition),) = self._sweeps, node["condition"].items()
            self._counter = condition["left"].get("variable", {}).get("name")
            self.total = self._value(condition["right"]) - self._value(condition["left"])
        while left and self._value(node["condition"]):
            self._align(self._names(node))
            self._run(node["body"])
            self._run(node.get("update", {}))
            left -= 1

    def _do_foreach(self, node: Node) -> None:
        for row in zip(*(self._memory[i["array"]["name"]] for i in node["iterator"]), strict=True):
            self._memory.update(zip((i["variable"]["name"] for i in node["iterator"]), row))
            self._align(self._names(node))
            self._run(node["body"])

    def _do_if(self, node: Node) -> None:
        self._align(self._names(node))
        self._run(node["body"] if self._value(node["condition"]) else node.get("else", {}))

    def _do_assign(self, node: Node) -> None:
        self._memory[node["target"]["variable"]["name"]] = self._value(node["expression"])

    def _do_stricttiming(self, node: Node) -> None:
        self._run(node["body"])

    def _do_align(self, node: Node) -> None:
        self._align(self._names(node) or set(self.config["elements"]))

    def _do_wait(self, node: Node) -> None:
        _require((cycles := self._value(node["time"])) >= 4, "a wait lasts at least 4 cycles")
        for name in self._names(node):
            self.clock[self._core(name)] += 4 * cycles

    def _do_zrotation(self, node: Node) -> None:
        self.frame[self._oscillator(node["qe"]["name"])] += self._value(node["value"])

    def _do_resetframe(self, node: Node) -> None:
        self.frame[self._oscillator(node["qe"]["name"])] = 0

    def _do_resetphase(self, node: Node) -> None:
        self._pending.add(node["qe"]["name"])

    def _do_updatefrequency(self, node: Node) -> None:
        self._hertz[self._oscillator(node["qe"]["name"])] = self._value(node["value"])

    def _do_save(self, node: Node) -> None:
        if node["source"].get("variable", {}).get("name") == self._counter:
            self.counters.add(node["tag"])
        self.saved[node["tag"]].append(len(self.played))
        self.streams[node["tag"]].append(self._value(node["source"]))

    def _do_pause(self, node: Node) -> None:
        self.pauses.append(len(self.played))

    def _do_measure(self, node: Node) -> None:
        ((kind,),) = (each.values() for each in node["measureProcesses"])
        process = kind.get("rawTimeTagging") or kind["bareIntegration"]
        element = self.config["elements"][node["qe"]["name"]]
        outputs = element.get("outputs", {}) | element.get("digitalOutputs", {})
        self.counted_on = process.get("elementOutput")
        _require(len(outputs) == 1 or self.counted_on in outputs, "a measurement names its output")
        target = process.get("targetLen") or process["target"]["scalarProcess"]["variable"]
        if "integration" in process:
            pulse = self.config["pulses"][element["operations"][node["pulse"]["name"]]]
            name = pulse["integration_weights"][process["integration"]["name"]]
            weights = np.array(self.config["integration_weights"][name]["cosine"], float)
            if weights.ndim == 2:  # pairs of a value and its ns
                weights = np.repeat(weights[:, 0], np.round(weights[:, 1] / 4).astype(int))
            _require(self._declared[target["name"]].get("type") == "REAL", "an integral is fixed")
            detection = Detection(weights=weights)
        else:
            _require((element.get("time_of_flight") or 0) >= 36, "tagging needs 36 ns of flight")
            detection = Detection(room=self._declared[process["target"]["name"]].get("size", 1))
        self.detections[len(self.played)] = detection
        self._memory[target["name"]] = Readings([len(self.played)])
        self._play(node["qe"]["name"], node["pulse"]["name"], 1, None)

    def _do_play(self, node: Node) -> None:
        scale = self._value(node["amp"]["v0"]) if "amp" in node else 1
        _require(-2 <= scale < 2, "an amplitude scale lies in [-2, 2)")
        length = 4 * self._value(node["duration"]) if "duration" in node else None
        self._play(node["qe"]["name"], node["namedPulse"]["name"], scale, length)

    def _port(self, element: Node) -> Node:
        """The settings of an element's first analog output; empty if it has none."""
        inputs = element.get("mixInputs") or element.get("MWInput") or element.get("singleInput")
        if "RF_inputs" in element:
            octave, number = element["RF_inputs"]["port"]
            wiring = self.config["octaves"][octave]
            box = wiring.get("connectivity", ())
            port = (*([box] if isinstance(box, str) else box), 2 * number - 1)
            port = wiring["RF_outputs"][number].get("I_connection", port)
        elif inputs:
            port = inputs.get("I") or inputs["port"]
        else:
            return {}
        module = self.config["controllers"][port[0]]
        module = module["fems"][port[1]] if len(port) == 3 else module
        return {"delay": 0} | module["analog_outputs"][port[-1]]

    def _lag(self, element: Node) -> float:
        if not (settings := self._port(element)):
            return 0
        extra = (161 if settings["band"] == 2 else 141) if "MWInput" in element else 0
        return 136 + settings["delay"] + extra

    def _samples(self, pulse: Node, length: int) -> Array:
        samples = np.zeros(1, complex)
        for channel, key in pulse.get("waveforms", {}).items():
            waveform = self.config["waveforms"][key]
            values = np.atleast_1d(waveform.get("samples", waveform.get("sample")))
            if "sampling_rate" in waveform:
                lasts = values.size * 1e9 / waveform["sampling_rate"]
                _require(abs(lasts - length) < 1e-6, "a waveform lasts as long as its pulse")
            samples = samples + values * (1j if channel == "Q" else 1)
        return samples

    def _play(self, name: str, operation: str, scale: float, stretched: int | None) -> None:
        element = self.config["elements"][name]
        sticky = element.get("sticky") or {"analog": False}
        _require(not sticky.get("analog", True) and not element.get("hold_offset"), "no stickiness")
        pulse = self.config["pulses"][element["operations"][operation]]
        length = pulse["length"] if stretched is None else stretched
        _require(length >= 16 and length % 4 == 0, "a pulse lasts a multiple of 4 ns, from 16")
        left, high = length, 0
        marker = self.config.get("digital_waveforms", {}).get(pulse.get("digital_marker"), {})
        for level, ns in marker.get("samples", []):
            ns = min(ns or left, left)
            left, high = left - ns, high + level * ns
        if name in self._pending:
            self._restart(name)
        core, oscillator = self._core(name), self._oscillator(name)
        samples = (
            self._samples(pulse, pulse["length"])
            * scale
            * np.exp(2j * np.pi * self.frame[oscillator])
        )
        if stretched is not None and samples.size > 1:
            _require(stretched >= pulse["length"], "a duration does not shorten samples")
            _require(self._port(element).get("sampling_rate", 1e9) == 1e9, "no duration at 2 GS/s")
        source = self.config.get("oscillators", {}).get(oscillator, element)
        hertz = self._hertz.get(oscillator, source.get("intermediate_frequency") or 0)
        timing = hertz, self._origin[oscillator], self._lag(element), high
        self.played.append(Played(name, operation, self.clock[core], length, samples, *timing))
        self.clock[core] += length
