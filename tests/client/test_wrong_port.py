import numpy as np
import pytest
import zmq

from pbmstream import PbmstreamError, Scan, Sender


@pytest.mark.parametrize(
    ("port", "acknowledged", "advice"),
    [(zmq.ROUTER, False, "is plain.*acknowledged=True"), (zmq.PULL, True, "is acknowledged")],
)
def test_a_sender_on_the_other_port_is_told_of_acknowledgement(port, acknowledged, advice):
    with zmq.Context() as context, context.socket(port) as socket:
        address = f"tcp://127.0.0.1:{socket.bind_to_random_port('tcp://127.0.0.1')}"
        with (
            pytest.raises(PbmstreamError, match=advice),
            Sender(address, Scan(2, 4, 8), timeout=20, acknowledged=acknowledged) as sender,
        ):
            sender.send(np.ones((2, 4, 8), np.uint8))
