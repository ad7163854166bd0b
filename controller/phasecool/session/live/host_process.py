"""The process of a live run's supervisor, where no user's code can keep the watchdog from the interpreter."""

import contextlib
import os
import pickle
import queue
import threading
from typing import BinaryIO

from phasecool.analysis import Result
from phasecool.runner import Event, finish_on_signals, raise_last_alarm, take_pipes, watch_parent
from phasecool.session.live.host import Farewell, Host, News, Progress, Request

_MOST_UNSENT = 10_000
_TERMINATE = Request(-1, "terminate")


class _Process:
    def __init__(self, requests: BinaryIO, news: BinaryIO) -> None:
        self._requests, self._news = requests, news
        self._outbox: queue.SimpleQueue[News] = queue.SimpleQueue()
        self._host = Host(pickle.load(requests), self._tell)
        self._is_orphan = False

    def run(self) -> None:
        finish_on_signals(lambda: self._host.take(_TERMINATE))
        writer = threading.Thread(target=self._write_news, daemon=True)
        writer.start()
        threading.Thread(target=self._read_requests, daemon=True).start()
        threading.Thread(target=watch_parent, args=(os.getppid(), self._lose_parent), daemon=True).start()
        self._host.serve()
        while writer.is_alive() and not self._is_orphan:
            writer.join(0.1)
        writer.join(0.5)

    def _tell(self, news: News) -> None:
        if not isinstance(news, Event | Progress) or self._outbox.qsize() < _MOST_UNSENT:
            self._outbox.put(news)

    def _write_news(self) -> None:
        news = None
        while not isinstance(news, Farewell):
            news = self._outbox.get()
            try:
                pickle.dump(news, self._news)
                self._news.flush()
            except OSError:  # nobody is left to hear of a drive that stayed on
                result = news.outcome if isinstance(news, Farewell) else None
                if isinstance(result, Result) and not result.drive_confirmed_off:
                    raise_last_alarm(result.message)

    def _read_requests(self) -> None:
        try:
            with contextlib.suppress(EOFError):  # the parent has died
                while True:
                    self._host.take(pickle.load(self._requests))
        finally:
            self._host.take(_TERMINATE)

    def _lose_parent(self) -> None:
        self._is_orphan = True
        self._host.take(_TERMINATE)


def main() -> None:
    requests, news = take_pipes()
    if requests.peek():
        _Process(requests, news).run()
    os._exit(0)  # a thread is still reading the input


if __name__ == "__main__":
    main()
