"""Boards for the tests: real firmware under QEMU or on the host, and a line that goes wrong."""

import contextlib
import os
import re
import select
import subprocess
import threading
import tty

import typer
from typer.testing import CliRunner

from superstable.firmware_sim.board.firmware_files import board_files
from superstable.firmware_sim.board.frames import END
from superstable.frontend import generate
from superstable.frontend.cli import board as cli_board

from support import HEATER, STRICT, cc, run, spec

HOST_MAIN = """
#include <stdio.h>
#include <stdlib.h>
#include "heater_hil.h"

int heater_hil_read(void) { int c = getchar(); if (c == EOF) { exit(0); } return c; }
void heater_hil_write(uint8_t value) { putchar(value); if (value == 0x7E) { fflush(stdout); } }

int main(void)
{
    heater_hil_state link;
    heater_hil_init(&link);
    for (;;) { heater_hil_poll(&link); }
}
"""

# For QEMU's mps2-an386, a Cortex-M4. It sleeps until a byte comes: polling would slow the emulator.
ARM_MAIN = """
#include "heater_hil.h"

#define WORD(address) (*(volatile uint32_t *)(address))
#define UART(offset) WORD(0x40004000u + (offset))

int heater_hil_read(void)
{
    while (!(UART(4) & 2u)) {
        __asm__ volatile("wfi");
        UART(12) = 2u;          /* clear the interrupt in the UART */
        WORD(0xE000E280u) = 1u; /* and in the NVIC */
    }
    return (int)(UART(0) & 0xFFu);
}

void heater_hil_write(uint8_t value) { while (UART(4) & 1u) {} UART(0) = value; }

__attribute__((noinline)) static void serve(void)
{
    heater_hil_state link;
    heater_hil_init(&link);
    for (;;) { heater_hil_poll(&link); }
}

void reset(void)
{
    WORD(0xE000ED88u) |= 0xFu << 20; /* the FPU */
    __asm__ volatile("dsb; isb; cpsid i");
    UART(16) = 16u;
    UART(8) = 11u; /* transmit, receive, interrupt on receive */
    WORD(0xE000E100u) = 1u;
    (void)UART(0); /* QEMU looks for input again only after a read */
    serve();
}

__attribute__((section(".vectors"), used))
static const struct { uint32_t stack; void (*start)(void); } vectors = {0x20010000u, reset};
"""
ARM_LAYOUT = "ENTRY(reset) SECTIONS { . = 0; .text : { KEEP(*(.vectors)) *(.text*) *(.rodata*) } }"

# Reads a fixed script, and prints each byte of the replies as <hex> for simavr to show.
AVR_MAIN = """
#include <avr/io.h>
#include <avr/sleep.h>
#include "heater_hil.h"

static const uint8_t script[] = {SCRIPT};
static unsigned next;

static void put(char c) { while (!(UCSR0A & (1 << UDRE0))) {} UDR0 = (uint8_t)c; }
int heater_hil_read(void) { return script[next++]; }

void heater_hil_write(uint8_t value)
{
    const char *digits = "0123456789abcdef";
    put('<'); put(digits[value >> 4]); put(digits[value & 15]); put('>');
    if (value == 0x7E) { put('\\n'); }
}

int main(void)
{
    heater_hil_state link;
    UCSR0B = 1 << TXEN0;
    heater_hil_init(&link);
    while (next < sizeof script) { heater_hil_poll(&link); }
    sleep_mode(); /* with interrupts off, this ends the simulation */
}
"""
SOURCES = ["main.c", "heater.c", "heater_hil.c"]


def command(*arguments):
    app = typer.Typer()
    app.command()(cli_board.hil)
    app.command()(cli_board.replay)
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def project(folder, base=HEATER, **changes):
    """Generate a controller, and gather the sources of its firmware in folder/firmware."""
    result = generate(spec(base, name="heater", **changes), folder)
    (folder / "firmware").mkdir()
    for path, text in (result.files | board_files("heater", result.implementation)).items():
        (folder / "firmware" / os.path.basename(path)).write_text(text)
    return result


def host_firmware(folder):
    place = folder / "firmware"
    (place / "main.c").write_text(HOST_MAIN)
    traps = ["-fsanitize=undefined", "-fsanitize-undefined-trap-on-error"]
    cc(*STRICT, *traps, "-ffp-contract=off", *SOURCES, "-o", "host", cwd=place)
    return place / "host"


def arm_firmware(folder):
    place = folder / "firmware"
    (place / "main.c").write_text(ARM_MAIN)
    (place / "layout.ld").write_text(ARM_LAYOUT)
    target = ["-mcpu=cortex-m4", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16", "-ffreestanding", "-O2"]
    link = ["-nostdlib", "-T", "layout.ld", "-lgcc", "-o", "arm.elf"]
    run("arm-none-eabi-gcc", *STRICT, *target, *SOURCES, *link, cwd=place)
    return place / "arm.elf"


def replies_on_avr(folder, script):
    place = folder / "firmware"
    (place / "main.c").write_text(AVR_MAIN.replace("SCRIPT", ",".join(map(str, script))))
    run("avr-gcc", "-mmcu=atmega328p", "-std=c99", "-Os", *SOURCES, "-o", "avr.elf", cwd=place)
    simulate = ["simavr", "-m", "atmega328p", "-f", "16000000", "avr.elf"]
    done = subprocess.run(simulate, cwd=place, capture_output=True, text=True, timeout=60)
    return bytes.fromhex("".join(re.findall("<(..)>", done.stdout + done.stderr)))


@contextlib.contextmanager
def process(*arguments, **options):
    with subprocess.Popen(list(map(str, arguments)), **options) as child:
        try:
            yield child
        finally:
            child.kill()


@contextlib.contextmanager
def pty():
    """The descriptor of the far end, and the path of the port."""
    far, near = os.openpty()
    tty.setraw(near)
    try:
        yield far, os.ttyname(near)
    finally:
        os.close(near)
        os.close(far)


@contextlib.contextmanager
def on_host(*command):
    """Yields the port."""
    with pty() as (far, port), process(*command, stdin=far, stdout=far):
        yield port


class Qemu:
    """The emulated board. Its monitor, on standard input, is the reset button."""

    def __init__(self, child):
        self.child = child
        self.port = re.search(rb"/dev/pts/\d+", self._until(b"(label serial0)"))[0].decode()

    def _until(self, mark):
        text = b""
        while mark not in text:
            assert select.select([self.child.stdout], [], [], 60)[0], text
            more = self.child.stdout.read(4096)
            assert more, text
            text += more
        return text

    def reset(self):
        self.child.stdin.write(b"system_reset\n")


@contextlib.contextmanager
def on_qemu(firmware):
    machine = ["-M", "mps2-an386", "-display", "none", "-nic", "none", "-kernel", firmware]
    lines = ["-serial", "pty", "-monitor", "stdio"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with process("qemu-system-arm", *machine, *lines, bufsize=0, **pipes) as child:
        yield Qemu(child)


def intact(number, frame):
    return frame


@contextlib.contextmanager
def faulty_line(board_port, to_board=intact, to_host=intact):
    """Yields a port. Each function takes a frame's number and bytes, and returns what arrives."""
    board, stop, end = os.open(board_port, os.O_RDWR | os.O_NOCTTY), threading.Event(), bytes([END])
    tty.setraw(board)

    def relay(host):
        routes = {host: (board, to_board), board: (host, to_host)}
        pending, counts = dict.fromkeys(routes, b""), dict.fromkeys(routes, 0)
        while not stop.is_set():
            for source in select.select(list(routes), [], [], 0.02)[0]:
                *bodies, pending[source] = (pending[source] + os.read(source, 4096)).split(end)
                sink, change = routes[source]
                for body in filter(None, bodies):
                    os.write(sink, change(counts[source], end + body + end))
                    counts[source] += 1

    with pty() as (host, port):
        thread = threading.Thread(target=relay, args=[host])
        thread.start()
        try:
            yield port
        finally:
            stop.set()
            thread.join()
            os.close(board)
