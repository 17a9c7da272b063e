"""A stream sends what it has, and meanwhile makes more."""

import asyncio
import threading
import time

import anyio

from dds_server.errors import DdsError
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
            tasks.start_soon(Stream((chunk for chunk in [b"ready", b"last"]), {}), {}, anyio.sleep_forever, send)
            await anyio.wait_all_tasks_blocked()
            sent_meanwhile = list(bodies)
            threads.release_on_behalf_of("another request")
        return sent_meanwhile

    assert anyio.run(exchange) == [None, b"ready"]
    assert bodies == [None, b"ready", b"last", None]


def test_the_next_chunk_is_made_while_a_caller_that_never_pauses_takes_the_last():
    is_made = threading.Event()
    overlaps = []

    def chunks():
        yield bytes(4 << 20) + b"first"
        is_made.set()
        yield b"second"

    async def send(message):
        if message.get("body") == b"first":
            overlaps.append(is_made.wait(30))

    anyio.run(Stream(chunks(), {}, ahead=1), {}, anyio.sleep_forever, send)
    assert overlaps == [True]


def test_the_last_chunk_leaves_only_after_the_generator_has_ended_and_few_are_made_ahead():
    events = []

    def chunks():
        for number in range(20):
            events.append(("made", number))
            yield bytes([number])
        events.append("ended")

    async def send(message):
        await anyio.sleep(0.002)
        if message.get("body"):
            events.append(("sent", message["body"][0]))

    anyio.run(Stream(chunks(), {}), {}, anyio.sleep_forever, send)
    assert [event for event in events if event[0] == "sent"] == [("sent", number) for number in range(20)]
    assert events.index("ended") < events.index(("sent", 19))
    assert all(events.index(("sent", number)) < events.index(("made", number + 3)) for number in range(17))


def test_a_fault_in_making_a_chunk_leaves_the_body_without_its_end():
    messages = []

    def chunks():
        yield from (b"one", b"two", b"three")
        raise DdsError("damaged")

    async def send(message):
        messages.append(message)

    anyio.run(Stream(chunks(), {}), {}, anyio.sleep_forever, send)
    assert [message["body"] for message in messages[1:]] == [b"one", b"two", b"three"]
    assert all(message["more_body"] for message in messages[1:])


def test_a_stream_whose_caller_keeps_up_lets_other_requests_have_its_thread():
    taken = threading.Semaphore(0)
    events = []

    def chunks():
        for number in range(50):
            events.append(number)
            yield b"chunk"
            taken.acquire(timeout=30)
            time.sleep(0.005)  # making is slower than sending

    async def exchange():
        anyio.to_thread.current_default_thread_limiter().total_tokens = 1
        is_under_way = anyio.Event()

        async def send(message):
            if len(events) > 3:
                is_under_way.set()
            if message.get("body"):
                taken.release()

        async with anyio.create_task_group() as tasks:
            tasks.start_soon(Stream(chunks(), {}, ahead=1), {}, anyio.sleep_forever, send)
            await is_under_way.wait()
            await anyio.to_thread.run_sync(events.append, "another request")

    anyio.run(exchange)
    assert events.index("another request") < 10


def test_no_further_chunk_is_begun_once_the_caller_has_left():
    is_making = threading.Event()
    has_left = threading.Event()
    events = []

    def chunks():
        try:
            yield from (b"one", b"two")
            is_making.set()
            has_left.wait(30)
            yield b"last"
            events.append("delivered")
        except GeneratorExit:
            events.append("the caller went away")

    async def receive():
        await anyio.to_thread.run_sync(is_making.wait, 30)
        await anyio.wait_all_tasks_blocked()
        asyncio.get_running_loop().call_soon(has_left.set)
        return {"type": "http.disconnect"}

    async def send(message):
        events.append(message.get("body"))

    anyio.run(Stream(chunks(), {}), {}, receive, send)
    assert events == [None, b"one", "the caller went away"]
