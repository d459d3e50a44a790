"""Cyclic redundancy checks: unreflected, from zero, with no final XOR unless an argument says otherwise."""

import zlib
from functools import lru_cache

CRC32_POLYNOMIAL = 0x04C11DB7
_REVERSED = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))


def remainder(value: int, generator: int) -> int:
    """Divide one GF(2) polynomial by another."""
    while (excess := value.bit_length() - generator.bit_length()) >= 0:
        value ^= generator << excess
    return value


CRC8_STEP = bytes(remainder(byte << 8, 0x107) for byte in range(256))


def crc8(data: bytes) -> int:
    """x^8 + x^2 + x + 1."""
    register = 0
    for byte in data:
        register = CRC8_STEP[register ^ byte]
    return register


def _mirror32(value: int) -> int:
    return int.from_bytes(value.to_bytes(4, "little").translate(_REVERSED))


def crc32(data: bytes, register: int = 0) -> int:
    """Polynomial 0x04C11DB7. zlib has the same one mirrored, so mirror the input and the result."""
    return _mirror32(zlib.crc32(data.translate(_REVERSED), _mirror32(register) ^ 0xFFFFFFFF) ^ 0xFFFFFFFF)


@lru_cache(maxsize=128)
def _zlib_start(register: int) -> int:
    return _mirror32(register) ^ 0xFFFFFFFF


def crc32_is_zero(data: bytes, register: int) -> bool:
    return zlib.crc32(data.translate(_REVERSED), _zlib_start(register)) == 0xFFFFFFFF


def _rewound(register: int) -> int:
    for _ in range(8):
        register = (register ^ CRC32_POLYNOMIAL) >> 1 | 1 << 31 if register & 1 else register >> 1
    return register


_REWOUND = [_rewound(byte) for byte in range(256)]


def crc32_rewind(register: int, byte_count: int) -> int:
    """The register that `byte_count` zero bytes would have turned into `register`."""
    for _ in range(byte_count):
        register = register >> 8 ^ _REWOUND[register & 0xFF]
    return register
