"""The BS05's registers, and the commands that set them."""

# Name: address, bytes.
REGISTERS = {
    "TriggerLogic": (0x05, 1),
    "TriggerMask": (0x06, 1),
    "SpockOption": (0x07, 1),
    "SampleAddress": (0x08, 3),
    "ClockScale": (0x14, 2),
    "DumpRepeat": (0x16, 2),
    "DumpSend": (0x18, 2),
    "DumpSkip": (0x1A, 2),
    "DumpCount": (0x1C, 2),
    "DumpMode": (0x1E, 1),
    "TraceMode": (0x21, 1),
    "TraceDelay": (0x22, 4),
    "TraceIntro": (0x26, 2),
    "TraceOutro": (0x2A, 2),
    "Timeout": (0x2C, 2),
    "ClockTicks": (0x2E, 2),
    "DumpChan": (0x30, 1),
    "BufferMode": (0x31, 1),
    "TriggerIntro": (0x32, 2),
    "TriggerOutro": (0x34, 2),
    "AnalogEnable": (0x37, 1),
    "DigitalEnable": (0x38, 1),
    "ConverterLo": (0x64, 2),
    "ConverterHi": (0x66, 2),
    "TriggerLevel": (0x68, 2),
    "KitchenSinkA": (0x7B, 1),
    "KitchenSinkB": (0x7C, 1),
}
# Span in volts: ConverterLo, ConverterHi.
CONVERTER = {1.1: (0x65D6, 0x69BC), 3.5: (0x5262, 0x7D3F), 5.2: (0x4468, 0x8AFF), 11.0: (0x126A, 0xBA8C)}
REVISIONS = ("BS000500", "BS000501")
TIMEOUT_STEP_S = 6.4e-6
TRIGGER_SPAN_V, TRIGGER_ZERO_V = 18.333, 7.517


def trigger_level(volts: float) -> int:
    return round(65536 * (volts + TRIGGER_ZERO_V) / TRIGGER_SPAN_V)


def write_command(name: str, value: int) -> bytes:
    address, size = REGISTERS[name]
    return f"{address:02x}@{value.to_bytes(size, 'little').hex('z')}s".encode()


def write_commands(values: dict[str, int]) -> bytes:
    return b"".join(write_command(name, value) for name, value in values.items())
