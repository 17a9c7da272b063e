"""A stream sends what it has, and meanwhile makes more."""

import threading

import anyio

from dds_server.web.downloads import Stream


def test_a_chunk_that_is_ready_leaves_although_every_thread_is_busy():
    bodies = []

    async def exchange():
        threads = anyio.to_thread.current_default_thread_limiter()
        threads.total_tokens = 1
        threads.acquire_on_behalf_of_nowait("another request")

        async def send(message):
            bodies.append(message.get("body"))

        async with anyio.create_task_group() as tasks:
            tasks.start_soon(Stream((chunk for chunk in [b"all"]), {}), {}, anyio.sleep_forever, send)
            await anyio.wait_all_tasks_blocked()
            sent_meanwhile = list(bodies)
            threads.release_on_behalf_of("another request")
        return sent_meanwhile

    assert anyio.run(exchange) == [None, b"all"]
    assert bodies == [None, b"all", None]


def test_the_next_chunk_is_made_while_a_caller_that_never_pauses_takes_the_last():
    is_made = threading.Event()
    overlaps = []

    def chunks():
        yield b"first"
        is_made.set()
        yield b"second"

    async def send(message):
        if message.get("body") == b"first":
            overlaps.append(is_made.wait(30))

    anyio.run(Stream(chunks(), {}, ahead=1), {}, anyio.sleep_forever, send)
    assert overlaps == [True]
