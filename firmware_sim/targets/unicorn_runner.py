"""Run Arm and RISC-V machine code under unicorn, and count its instructions."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from ...designer.errors import MissingToolError
from ..host.compiler import FirmwareError
from .cross_compiler import EXTRA, FLASH, RAM, Image

DATA = RAM + (1 << 16)  # free for the caller's buffers
_STACK_TOP, _STACK_SIZE, _PAINT = DATA, 1 << 13, 0xA5
_EXIT = FLASH - 0x1000


class Emulator:
    """An emulated core with an image loaded, and `data_size` bytes at `DATA` for the caller."""

    def __init__(self, target: str, image: Image, data_size: int) -> None:
        try:
            import unicorn
            from unicorn import arm_const as arm
            from unicorn import riscv_const as riscv
        except ImportError:
            raise MissingToolError(f"unicorn is missing; run: {EXTRA}") from None
        self._unicorn: Any = unicorn
        self._image, self._thumb = image, target != "rv32imc"
        if self._thumb:
            # UC_MODE_MCLASS would override the model, and let an M0 run M4 instructions.
            core = self._unicorn.Uc(self._unicorn.UC_ARCH_ARM, self._unicorn.UC_MODE_THUMB)
            small = target == "cortex-m0plus"
            core.ctl_set_cpu_model(arm.UC_CPU_ARM_CORTEX_M0 if small else arm.UC_CPU_ARM_CORTEX_M4)
            registers = arm.UC_ARM_REG_SP, arm.UC_ARM_REG_LR, arm.UC_ARM_REG_PC, arm.UC_ARM_REG_R0
        else:
            core = self._unicorn.Uc(self._unicorn.UC_ARCH_RISCV, self._unicorn.UC_MODE_RISCV32)
            registers = (
                riscv.UC_RISCV_REG_SP, riscv.UC_RISCV_REG_RA, riscv.UC_RISCV_REG_PC,
                riscv.UC_RISCV_REG_A0,
            )  # fmt: skip
        self._sp, self._link, self._pc, self._argument = registers
        self.core: Any = core
        core.mem_map(_EXIT, 1 << 21)
        core.mem_map(RAM, (DATA - RAM + data_size + 0xFFF) & ~0xFFF)
        for address, content in image.sections.items():
            core.mem_write(address, content)

    def call(self, function: str, argument: int, limit: int) -> None:
        """Run a function to its end, in at most `limit` instructions."""
        core = self.core
        core.mem_write(_STACK_TOP - _STACK_SIZE, bytes([_PAINT]) * _STACK_SIZE)
        core.reg_write(self._sp, _STACK_TOP)
        core.reg_write(self._link, _EXIT | self._thumb)
        core.reg_write(self._argument, argument)
        try:
            core.emu_start(self._image.symbols[function][0], _EXIT, count=limit)
        except self._unicorn.UcError as error:
            raise FirmwareError(f"the C crashed: {error}") from None
        if core.reg_read(self._pc) != _EXIT:
            raise FirmwareError(f"the C hung: it had not returned after {limit} instructions")

    def measure(
        self, function: str, argument: int, limit: int, callees: Sequence[str]
    ) -> tuple[list[int], int]:
        """Like `call`, but return the instructions in each call of `callees[0]`, and stack bytes.

        The stack is the most that any callee used. Instructions are counted by basic block, since a
        hook per instruction misses those that a Thumb IT block skips.
        """
        entries = [self._image.symbols[name][0] & ~1 for name in callees]
        lengths: dict[tuple[int, int], int] = {}
        counts: list[int] = []
        stack_pointers = [_STACK_TOP]
        back, counting = None, False

        def on_block(core: Any, address: int, size: int, _: object) -> None:
            nonlocal back, counting
            if address == back:
                back, counting = None, False
            elif back is None and address in entries:
                back, counting = core.reg_read(self._link) & ~1, address == entries[0]
                stack_pointers.append(core.reg_read(self._sp))
                counts.extend([0] * counting)
            if counting:
                if (address, size) not in lengths:
                    lengths[address, size] = self._instructions(core.mem_read(address, size))
                counts[-1] += lengths[address, size]

        hook = self.core.hook_add(self._unicorn.UC_HOOK_BLOCK, on_block)
        self.core.ctl_flush_tb()  # Blocks that are already translated would skip the hook.
        self.call(function, argument, limit)
        self.core.hook_del(hook)
        stack = self.core.mem_read(_STACK_TOP - _STACK_SIZE, _STACK_SIZE)
        lowest = _STACK_TOP - len(stack.lstrip(bytes([_PAINT])))
        return counts, max(min(stack_pointers) - (lowest & ~3), 0)

    def _instructions(self, code: bytes) -> int:
        count = at = 0
        while at < len(code):
            wide = code[at + 1] >= 0xE8 if self._thumb else code[at] & 3 == 3
            count, at = count + 1, at + (4 if wide else 2)
        return count
