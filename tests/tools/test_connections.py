"""A gateway process at its limit of connections."""

import contextlib
import http.client
import selectors
from urllib.parse import urlsplit

from conftest import connect

MAX_CONNECTIONS = 512
# Well short of the minute after which a silent connection is closed in any case.
DEADLINE_SECONDS = 20


def test_the_connection_that_has_been_idle_longest_makes_room(home, bucket):
    with home.gateway() as gateway, contextlib.ExitStack() as stack:
        idle = stack.enter_context(selectors.DefaultSelector())
        for number in range(MAX_CONNECTIONS):
            address = urlsplit(gateway.endpoint).netloc
            connection = http.client.HTTPConnection(address, timeout=DEADLINE_SECONDS)
            stack.callback(connection.close)
            connection.request("HEAD", "/")
            connection.getresponse().read()
            idle.register(connection.sock, selectors.EVENT_READ, number)
        assert idle.select(0) == [], "all are open"

        once = {"total_max_attempts": 1}
        s3 = connect(gateway.endpoint, read_timeout=DEADLINE_SECONDS, retries=once)
        s3.head_bucket(Bucket=bucket)
        assert min(key.data for key, _ in idle.select(DEADLINE_SECONDS)) == 0
