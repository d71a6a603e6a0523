"""A real console server on a thread, and a stand-in processor to publish to it."""

import asyncio
import http.client
import json
import threading
import time
from contextlib import contextmanager
from dataclasses import replace
from urllib.parse import urlsplit

from stream_stklip.books import COUNTERS
from stream_stklip.console.server import listen, page_url, serving
from stream_stklip.result import Health
from stream_stklip.sinks.stream.publisher import Publisher
from support.processes import PATIENCE_S, wait_until

RUNNING = Health(
    "running",
    1.6e9,
    12.0,
    4.5e6,
    0.012,
    0.0,
    1.5,
    0.25,
    counters=dict.fromkeys(COUNTERS, 0),
    target="HR 8799",
)


@contextmanager
def served(follower, port=0, names=()):
    """Yields the page's URL."""
    stop = threading.Event()

    async def serve(listener):
        async with serving(follower, listener, names):
            await asyncio.to_thread(stop.wait)

    with follower, listen("127.0.0.1", port) as listener:
        thread = threading.Thread(target=asyncio.run, args=[serve(listener)])
        url = page_url(listener)
        thread.start()
        try:
            yield url
        finally:
            stop.set()
            thread.join()


def fetch(url, path, method="GET", **headers):
    """The response, with its content in `.body`."""
    connection = http.client.HTTPConnection(urlsplit(url).netloc, timeout=PATIENCE_S)
    try:
        connection.request(method, path, headers=headers)
        response = connection.getresponse()
        response.body = response.read()
        return response
    finally:
        connection.close()


def health_of(url):
    return json.loads(fetch(url, "/health.json").body)


class StandIn:
    """Publishes `health` ten times a second, as a processor does, until it is set to None."""

    def __init__(self, address):
        self.health = RUNNING
        self._publisher, self._lock, self._stop = Publisher(address), threading.Lock(), threading.Event()
        self._heart = threading.Thread(target=self._beat)

    def __enter__(self):
        self._heart.start()
        return self

    def __exit__(self, *error):
        self._stop.set()
        self._heart.join()
        self._publisher.close()

    def report(self, **changes):
        self.health = replace(RUNNING, **changes)

    def send(self, topic, *content):
        wait_until(lambda: self._call("wants", topic))
        self._call(f"send_{topic}", *content)

    def _call(self, method, *arguments):
        with self._lock:
            return getattr(self._publisher, method)(*arguments)

    def _beat(self):
        while not self._stop.wait(0.1):
            if health := self.health:
                self._call("send_health", replace(health, unix_s=time.time()))
