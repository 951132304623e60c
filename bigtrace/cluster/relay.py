"""How a task on a worker calls the user's process, which may reach only the scheduler.

The task leaves its calls in a mailbox. The user's process keeps collecting them from an actor on
the same worker, and brings the answers with it the next time. The actor is the user's, so the
mailbox closes when that process goes away.
"""

import asyncio
import uuid
import weakref
from collections import deque
from collections.abc import Callable, Mapping
from concurrent import futures
from contextlib import suppress
from typing import Any

import distributed

from bigtrace.shards.actors import ActorHandle
from bigtrace.shards.parcel import Parcel, result_of
from bigtrace.shards.scheduler import Scheduler
from bigtrace.shards.worker import is_closing

# Seconds that a collection waits for a call that needs an answer. Other calls and the user's news,
# such as progress and Ctrl-C, are delayed by as much.
POLL_PERIOD = 0.1
# The most answers that the user's process holds at a time. Each may be a chunk of a store.
MAX_ANSWERS = 8

MAILBOXES: "weakref.WeakValueDictionary[str, Mailbox]" = weakref.WeakValueDictionary()


class Abandoned(Exception):
    """The user's process no longer waits for this task."""


class Mailbox:
    """Calls on their way to the user's process. `news` is what that process last said."""

    def __init__(self) -> None:
        self.news: Any = None
        self.closed = False
        self.calls: deque[tuple[str | None, Parcel]] = deque()
        self.waiting: dict[str, futures.Future[Parcel]] = {}
        self.wake: Callable[[], Any] = lambda: None
        self._worker = distributed.get_worker()

    def check(self) -> None:
        if self.closed or is_closing(self._worker):
            raise Abandoned

    def close(self) -> None:
        self.closed = True

    def tell(self, name: str, *args: Any) -> None:
        """Call without waiting."""
        self.check()
        self.calls.append((None, Parcel((name, args))))

    def ask(self, name: str, *args: Any) -> Any:
        """Call, and return the result or raise the error."""
        answer = self.post(ticket := uuid.uuid4().hex, Parcel((name, args)))
        while not futures.wait([answer], POLL_PERIOD).done:
            self.check()
        return result_of(self.waiting.pop(ticket).result())

    def post(self, ticket: str, call: Parcel) -> futures.Future[Parcel]:
        """The answer to come. A call is sent once, however often its ticket is shown."""
        if ticket not in self.waiting:
            self.waiting[ticket] = futures.Future()
            self.calls.append((ticket, call))
            self.wake()
        return self.waiting[ticket]


class Relay:
    """The actor in front of a mailbox. No call waits long, or Dask could not free the actor."""

    def __init__(self, key: str) -> None:
        distributed.get_client()  # Made here, since the event loop could not wait for it.
        self._mailbox = MAILBOXES[key] = Mailbox()
        weakref.finalize(self, self._mailbox.close).atexit = False

    async def collect(self, request: Parcel) -> Parcel:
        """Take the user's news and answers, and hand over the next calls."""
        mailbox, urgent, loop = self._mailbox, asyncio.Event(), asyncio.get_running_loop()
        mailbox.wake = lambda: loop.call_soon_threadsafe(urgent.set)
        mailbox.news, answers = request.open()
        for ticket, answer in answers.items():
            mailbox.waiting[ticket].set_result(answer)
        if not any(ticket for ticket, _ in list(mailbox.calls)):
            with suppress(TimeoutError):
                await asyncio.wait_for(urgent.wait(), POLL_PERIOD)
        calls, asked = [], 0
        while mailbox.calls and asked < MAX_ANSWERS:
            calls.append(mailbox.calls.popleft())
            asked += calls[-1][0] is not None
        return Parcel(calls)

    async def ask(self, request: Parcel) -> Parcel:
        """Pass on another worker's call. The reply holds the answer, or None: ask again."""
        ticket, call = request.open()
        answer = self._mailbox.post(ticket, call)
        await asyncio.wait([asyncio.wrap_future(answer)], timeout=5 * POLL_PERIOD)
        return Parcel(self._mailbox.waiting.pop(ticket).result() if answer.done() else None)


def ask_through(relay: ActorHandle, name: str, *args: Any) -> Any:
    """Call the user's process from any worker."""
    scheduler = Scheduler(relay.client)
    request, answer = Parcel((uuid.uuid4().hex, Parcel((name, args)))), None
    while answer is None:
        answer = scheduler.wait(scheduler.start(relay.call("ask", request))).open()
    return result_of(answer)


def collect(
    scheduler: Scheduler, relay: ActorHandle, news: Any, answers: Mapping[str, Parcel]
) -> list[tuple[str | None, str, tuple[Any, ...]]]:
    """In the user's process: the next calls, as (a ticket if it needs an answer, name, args)."""
    reply = scheduler.wait(scheduler.start(relay.call("collect", Parcel((news, answers)))))
    return [(ticket, *call.open()) for ticket, call in reply.open()]
