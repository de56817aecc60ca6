"""Writes LLVM IR for arithmetic on vectors. The vectors are explicit, so speed does not rely on an auto-vectoriser."""

import struct
from collections.abc import Callable
from typing import Any

LANES = 8  # the float64 in one 512-bit register; on narrower machines LLVM uses several registers
TILE = 128  # the paths that go through all steps together, so that their numbers stay in the L1 cache

REAL, WHOLE, TRUTH = (f"<{LANES} x {kind}>" for kind in ("double", "i64", "i1"))


class Code:
    """Builds the body of one LLVM function."""

    def __init__(self) -> None:
        self.lines: list[str] = ["entry:"]
        self.preamble: dict[str, str] = {}  # the functions that it calls
        self.block = "entry"
        self._known: dict[str, str] = {}

    def function(self, parameters: str, name: str = "void @entry_point", result: str = "void") -> str:
        """Return the complete text of the function, after the declarations that it needs."""
        attributes = 'nounwind "min-legal-vector-width"="512"'
        head = f"define {name}({parameters}) {attributes} {{"
        return "\n".join([*self.preamble.values(), head, *self.lines, f"ret {result}", "}"])

    def name(self, instruction: str) -> str:
        """Append the instruction unless it was already written, and return the name of its result.

        An earlier copy is reused, so it must dominate this point: it must be run on every way through the code to here.
        """
        if instruction not in self._known:
            self._known[instruction] = f"%v{len(self.lines)}"
            self.lines.append(f"{self._known[instruction]} = {instruction}")
        return self._known[instruction]

    def start(self, block: str) -> None:
        self.lines.append(f"{block}:")
        self.block = block

    def call(self, function: str, kind: str, *args: tuple[str, str]) -> str:
        self.preamble[function] = f"declare {kind} @{function}({', '.join(kind for kind, _ in args)})"
        return self.name(f"call {kind} @{function}({', '.join(map(' '.join, args))})")

    def address(self, base: str, offset: object, kind: str = "double") -> str:
        return self.name(f"getelementptr {kind}, ptr {base}, i64 {offset}")

    def load(self, address: str, kind: str = REAL) -> "Vector":
        return Vector(self, kind, self.name(f"load {kind}, ptr {address}, align 8"))

    def store(self, x: "Vector", address: str) -> None:
        self.lines.append(f"store {x}, ptr {address}, align 8")

    def spread(self, scalar: str, kind: str = REAL) -> "Vector":
        """Broadcast a scalar to every lane."""
        one = self.name(f"insertelement {kind} poison, {kind.split()[-1][:-1]} {scalar}, i32 0")
        order = f"{kind.split()[0]} x i32> zeroinitializer"
        return Vector(self, kind, self.name(f"shufflevector {kind} {one}, {kind} poison, {order}"))

    def repeat(self, count: str, stride: int, body: Callable[..., Any], *carried: "Vector") -> list["Vector"]:
        """Emit a loop that runs the body for 0, stride, ... below count, and at least once.

        The body may take and return one `carried` vector, whose final value is returned.
        """
        loop, outer, known = f"loop{len(self.lines)}", self.block, dict(self._known)
        self.lines.append(f"br label %{loop}")
        self.start(loop)
        self.lines.append(f"%{loop}.i = phi i64 [0, %{outer}], [%{loop}.next, %{loop}.latch]")
        self.lines += [f"%{loop}.x = phi {x.kind} [{x.text}, %{outer}], [%{loop}.y, %{loop}.latch]" for x in carried]
        result = body(f"%{loop}.i", *(Vector(self, x.kind, f"%{loop}.x") for x in carried))
        self.lines += [f"%{loop}.y = bitcast {result} to {x.kind}" for x in carried]
        self.lines += [f"br label %{loop}.latch", f"{loop}.latch:", f"%{loop}.next = add i64 %{loop}.i, {stride}"]
        more = self.name(f"icmp slt i64 %{loop}.next, {count}")
        self.lines.append(f"br i1 {more}, label %{loop}, label %{loop}.end")
        self.start(f"{loop}.end")
        self._known = known
        return [Vector(self, x.kind, f"%{loop}.y") for x in carried]

    def rarely(self, lanes: "Vector", special: Callable[[], "Vector"], usual: "Vector") -> "Vector":
        """Select `special()` in the true lanes and `usual` elsewhere. `special` runs only if some lane is true."""
        branch, outer = f"rare{len(self.lines)}", self.block
        some = self.name(f"icmp ne i{LANES} {self.name(f'bitcast {lanes} to i{LANES}')}, 0")
        some = self.call("llvm.expect.i1", "i1", ("i1", some), ("i1", "false"))
        self.lines.append(f"br i1 {some}, label %{branch}, label %{branch}.end")
        self.start(branch)
        known, self._known = self._known, {}
        mixed, self._known = lanes.choose(special(), usual), known
        self.lines.append(f"br label %{branch}.end")
        inner = self.block
        self.start(f"{branch}.end")
        return Vector(self, REAL, self.name(f"phi {REAL} [{usual.text}, %{outer}], [{mixed.text}, %{inner}]"))


def _binary(real: str, whole: str, result: str | None = None) -> Callable[["Vector", Any], "Vector"]:
    """Return an operator that emits the instruction `real` for float vectors and `whole` for others."""

    def operation(a: "Vector", b: Any) -> "Vector":
        text = a.code.name(f"{real if a.kind == REAL else whole} {a}, {a.like(b).text}")
        return Vector(a.code, result or a.kind, text)

    return operation


class Vector:
    """An LLVM vector value. Its operators append instructions to `code`."""

    def __init__(self, code: Code, kind: str, text: str) -> None:
        self.code, self.kind, self.text = code, kind, text

    def __str__(self) -> str:
        return f"{self.kind} {self.text}"

    __add__, __sub__, __mul__ = _binary("fadd", "add"), _binary("fsub", "sub"), _binary("fmul", "mul")
    __truediv__, __and__, __xor__ = _binary("fdiv", ""), _binary("", "and"), _binary("", "xor")
    __or__, __lshift__, __rshift__ = _binary("", "or"), _binary("", "shl"), _binary("", "lshr")
    __lt__, __le__ = _binary("fcmp olt", "", TRUTH), _binary("fcmp ole", "", TRUTH)
    __gt__, equals = _binary("fcmp ogt", "", TRUTH), _binary("fcmp oeq", "icmp eq", TRUTH)

    def __neg__(self) -> "Vector":
        return Vector(self.code, REAL, self.code.name(f"fneg {self}"))

    def like(self, x: Any) -> "Vector":
        """Return a number, or a list with one for each lane, as a constant vector of this type."""
        if isinstance(x, Vector):
            return x
        numbers = x if isinstance(x, list) else [x] * LANES
        if self.kind == REAL:
            entries = [f"double 0x{struct.pack('>d', number).hex()}" for number in numbers]
        else:
            entries = [f"i64 {(number + 2**63) % 2**64 - 2**63}" for number in numbers]
        return Vector(self.code, self.kind, f"<{', '.join(entries)}>")

    def cast(self, how: str, kind: str) -> "Vector":
        return Vector(self.code, kind, self.code.name(f"{how} {self} to {kind}"))

    @property
    def bits(self) -> "Vector":
        """The same bits, read as integers if they were floats and as floats if they were integers."""
        return self.cast("bitcast", WHOLE if self.kind == REAL else REAL)

    def choose(self, yes: Any, no: Any) -> "Vector":
        """Select `yes` in the lanes where this mask is true, and `no` in the others."""
        model = yes if isinstance(yes, Vector) else no
        return Vector(self.code, model.kind, self.code.name(f"select {self}, {model.like(yes)}, {model.like(no)}"))

    def builtin(self, name: str, *others: Any) -> "Vector":
        """Call the LLVM intrinsic of this name."""
        args, lanes = [(self.kind, self.like(x).text) for x in (self, *others)], self.kind[1:].split()[0]
        return Vector(self.code, self.kind, self.code.call(f"llvm.{name}.v{lanes}f64", self.kind, *args))

    def fma(self, factor: Any, term: Any) -> "Vector":
        return self.builtin("fmuladd", factor, term)

    def lane_by_lane(self, function: str, *others: "Vector") -> "Vector":
        """Call a function of the C library on each lane, through a helper function that keeps the step's code short."""
        args, name = (self, *others), f"each.{function}"
        if name not in self.code.preamble:
            code, result, given = Code(), "poison", [f"{REAL} %x{i}" for i in range(len(args))]
            for lane in range(LANES):
                value = code.call(
                    function, "double", *[("double", code.name(f"extractelement {x}, i32 {lane}")) for x in given]
                )
                result = code.name(f"insertelement {REAL} {result}, double {value}, i32 {lane}")
            self.code.preamble[name] = code.function(", ".join(given), f"internal {REAL} @{name}", f"{REAL} {result}")
        return Vector(self.code, REAL, self.code.name(f"call {REAL} @{name}({', '.join(map(str, args))})"))
