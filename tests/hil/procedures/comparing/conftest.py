import pytest

import hil
from tests.hil.procedures.comparing.concentrator import write_capture
from tests.hil.procedures.comparing.fleet import INPUTS, OUTPUT, sent_streams


@pytest.fixture
def compared(tmp_path):
    """Compares an output's frames with the inputs, in one capture or `apart`."""

    def compare(output, inputs=INPUTS, wire=OUTPUT, rate=30, apart=False, **options):
        sent = sent_streams(inputs, rate)
        if not apart:
            return hil.compare(
                write_capture(tmp_path / "both.pcap", *sent, (wire, output)), output_id=99, **options
            )
        files = (
            write_capture(tmp_path / "in.pcap", *sent),
            write_capture(tmp_path / "out.pcap", (wire, output)),
        )
        return hil.compare(*files, **options)

    return compare
