"""Cross-compilers for the targets, and the images that they link."""

from __future__ import annotations

import shutil
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...designer.errors import MissingToolError
from ..host import compiler, machine
from ..host.compiler import FirmwareError

EXTRA = 'pip install "superstable[targets]"'
AVR_PACKAGES = "sudo apt-get install gcc-avr avr-libc simavr"
FLASH, RAM = 0x0001_0000, 0x2000_0000

_LINKER_SCRIPT = f"""
SECTIONS {{
  . = {FLASH:#x};
  .text : {{ *(.text*) *(.rodata*) *(.srodata*) }}
  . = {RAM:#x};
  .data : {{ *(.data*) *(.sdata*) *(.bss*) *(.sbss*) *(COMMON) }}
  /DISCARD/ : {{ *(.ARM.exidx*) *(.ARM.extab*) *(.eh_frame*) *(.note*) }}
}}
"""
# The division needs the compiler's helper library, which a GCC may lack for this processor.
_PROBE = "#include <stdint.h>\nint64_t probe(int64_t a, int64_t b) { return a / b; }\n"


@dataclass(frozen=True)
class _Flags:
    gcc_names: tuple[str, ...]
    gcc: str
    zig: str = ""


_TARGETS = {
    "cortex-m0plus": _Flags(
        ("arm-none-eabi-gcc",),
        "-mthumb -mcpu=cortex-m0plus",
        "-target thumb-freestanding-eabi -mcpu=cortex_m0plus",
    ),
    "cortex-m4f": _Flags(
        ("arm-none-eabi-gcc",),
        "-mthumb -mcpu=cortex-m4 -mfpu=fpv4-sp-d16 -mfloat-abi=hard",
        # Plain cortex_m4 would silently use software floats.
        "-target thumb-freestanding-eabihf -mcpu=cortex_m4+vfp4d16sp",
    ),
    "rv32imc": _Flags(
        ("riscv32-unknown-elf-gcc", "riscv-none-elf-gcc", "riscv64-unknown-elf-gcc"),
        "-march=rv32imc -mabi=ilp32 -mno-relax",
        "-target riscv32-freestanding-none -mcpu=generic_rv32+m+c",
    ),
    "avr": _Flags(("avr-gcc",), "-mmcu=atmega1284p"),
}


@dataclass(frozen=True)
class Compiler:
    target: str
    name: str
    command: tuple[str, ...]

    @classmethod
    def find(cls, target: str) -> Compiler:
        """The user's GCC if there is one that works, else the `ziglang` package."""
        flags, cause = _TARGETS[target], ""
        for name in flags.gcc_names:
            if path := shutil.which(name):
                gcc = cls(target, name, (str(Path(path).absolute()), *flags.gcc.split()))
                if not (defect := compiler.tried(gcc.command, gcc._defect)):
                    return gcc
                cause = cause or defect
        if flags.zig and (zig := compiler.zig()):
            return cls(target, "zig cc", (*zig, *flags.zig.split(), "-fomit-frame-pointer"))
        cause = cause or f"no compiler for {target} was found"
        raise MissingToolError(f"{cause}; run: {EXTRA if flags.zig else AVR_PACKAGES}")

    def link(
        self, folder: Path, sources: Sequence[str], roots: Sequence[str], more: Sequence[str] = ()
    ) -> Path:
        """Link `roots` and all that they call, and return the ELF file; no roots: an AVR `main`."""
        image = folder / f"{(roots or ['program'])[0]}.elf"
        if complaint := self._run(image, [*more, *sources], roots):
            if defect := self._defect():
                raise MissingToolError(defect)
            raise FirmwareError(f"the C does not compile for {self.target}: {complaint}")
        return image

    def _defect(self) -> str:
        """Why this compiler cannot build for the target; empty if it can."""
        image = "probe.elf"
        complaint = compiler.probe(
            _PROBE, image, lambda folder: self._run(folder / image, ["probe.c"], ["probe"])
        )
        return complaint and f"{self.name} cannot build an image for {self.target} ({complaint})"

    def _run(self, image: Path, inputs: Sequence[str], roots: Sequence[str]) -> str:
        """Returns the compiler's error message, which is empty if it succeeded."""
        folder = image.parent
        command = [*self.command, *compiler.PORTABLE_FLAGS, *inputs, "-o", image.name]
        command += ["-ffunction-sections", "-fdata-sections", "-Wl,--gc-sections"]
        command += [f"-Wl,-e,{root}" for root in roots[:1]]
        if self.target == "avr":
            command += ["-nostartfiles", *(f"-Wl,-u,{root}" for root in roots)] if roots else []
        else:
            machine.write(folder, {"image.ld": f"EXTERN({' '.join(roots)}){_LINKER_SCRIPT}"})
            command += ["-ffreestanding", "-Wl,-T,image.ld"]
            # With zig, -nostdlib would drop the multiply helpers too.
            command += [] if self.name == "zig cc" else ["-nostdlib", "-lgcc"]
        return compiler.run(command, folder)


@dataclass(frozen=True)
class Image:
    """What a linked ELF file holds."""

    sections: dict[int, bytes]  # by address
    symbols: dict[str, tuple[int, int]]  # address and size of each function and object
    flash_bytes: int
    ram_bytes: int

    @classmethod
    def read(cls, path: Path) -> Image:
        try:
            from elftools.elf.constants import SH_FLAGS
            from elftools.elf.elffile import ELFFile
            from elftools.elf.sections import SymbolTableSection
        except ImportError:
            raise MissingToolError(f"pyelftools is missing; run: {EXTRA}") from None
        with path.open("rb") as stream:
            every = list(ELFFile(stream).iter_sections())
            loaded = [s for s in every if s["sh_flags"] & SH_FLAGS.SHF_ALLOC and s["sh_size"]]
            (table,) = (s for s in every if isinstance(s, SymbolTableSection))
            # Only those with a size, the third of four words: zig's many labels are slow to parse.
            sizes = np.frombuffer(table.data(), "<u4")[2::4]
            symbols = map(table.get_symbol, np.flatnonzero(sizes).tolist())
            return cls(
                {section["sh_addr"]: section.data() for section in loaded},
                {symbol.name: (symbol["st_value"], symbol["st_size"]) for symbol in symbols},
                sum(s["sh_size"] for s in loaded if s["sh_type"] != "SHT_NOBITS"),
                sum(s["sh_size"] for s in loaded if s["sh_flags"] & SH_FLAGS.SHF_WRITE),
            )
