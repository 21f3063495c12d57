"""Names and header text. The standard says ASCII or UTF-8; devices also send Latin-1."""

from pmu_emulator.c37118.frames import CodecError

FIXED_NAME_BYTES = 16
LONG_NAME_BYTES = 255


def read_text(raw: bytes) -> str:
    try:
        return raw.decode()
    except UnicodeDecodeError:
        return raw.decode("latin-1")


def read_name(raw: bytes) -> str:
    """Padding is spaces or NULs, and firmware written in C leaves rubbish after the first NUL."""
    return read_text(raw.partition(b"\0")[0].rstrip(b" "))


def write_text(text: str) -> bytes:
    try:
        return text.encode()
    except UnicodeEncodeError:
        raise CodecError(f"{text!r} is not valid Unicode") from None


def fixed_name(name: str) -> bytes:
    return _name_bytes(name, FIXED_NAME_BYTES).ljust(FIXED_NAME_BYTES)


def counted_name(name: str) -> bytes:
    raw = _name_bytes(name, LONG_NAME_BYTES)
    return bytes([len(raw)]) + raw


def shortened(name: str) -> str:
    """As much of the name as CFG-1 and CFG-2 hold, cut between characters."""
    return read_name(write_text(name)[:FIXED_NAME_BYTES].decode(errors="ignore").encode())


def _name_bytes(name: str, limit: int) -> bytes:
    if "\0" in name:
        raise CodecError(f"the name {name!r} holds a NUL, where readers would cut it")
    # A name that came as Latin-1 may fit only as Latin-1.
    for raw in (write_text(name), name.encode("latin-1", errors="replace")):
        if len(raw) <= limit and read_text(raw) == name:
            return raw
    raise CodecError(f"the name {name!r} is longer than the {limit} bytes that its field holds")
