"""Requests to a UM-Bridge server. The `umbridge` package's own client has no time limit."""

import json
import time
from collections.abc import Mapping
from http.client import HTTPConnection, HTTPException, HTTPSConnection
from typing import Any
from urllib.parse import urlsplit

from fe_worker.backends.base import RunError

_CONNECT_SECONDS = 10.0
_MAX_BYTES = 256 * 2**20


class Client:
    def __init__(self, url: str) -> None:
        self.url = url

    def ask(self, endpoint: str, request: Mapping[str, Any] | None, key: str, limit: float) -> Any:
        """The answer's entry `key`."""
        try:
            status, body = self._exchange(endpoint, request, limit)
        except TimeoutError:
            raise RunError(
                f"{self.url} gave no answer within {limit:g} s (model.timeout)"
            ) from None
        except (OSError, HTTPException) as error:
            raise RunError(f"{self.url} does not answer ({error}); is the server up?") from None
        try:
            answer = json.loads(body)
            if status == 200 and "error" not in answer:
                return answer[key]
            cause = f"{answer['error']['type']}: {answer['error']['message']}"
        except (ValueError, TypeError, KeyError, RecursionError):
            cause = f"status {status}, {' '.join(body[:200].decode(errors='replace').split())!r}"
        raise RunError(f"the server's answer to {endpoint} is of no use: {cause[:500]}")

    def _exchange(self, endpoint: str, request: Any, limit: float) -> tuple[int, bytes]:
        deadline, parts = time.monotonic() + limit, urlsplit(self.url)
        connect = HTTPSConnection if parts.scheme == "https" else HTTPConnection
        connection = connect(parts.netloc, timeout=min(limit, _CONNECT_SECONDS))
        try:
            try:
                connection.connect()
            except TimeoutError:
                raise ConnectionError("no connection could be made") from None
            socket = connection.sock
            socket.settimeout(limit)
            method, data = ("GET", None) if request is None else ("POST", json.dumps(request))
            headers = {"Content-Type": "application/json"}
            connection.request(method, f"{parts.path}/{endpoint}", data, headers)
            with connection.getresponse() as response:
                body = bytearray()
                while len(body) < _MAX_BYTES and (chunk := response.read1(2**20)):
                    body += chunk
                    if time.monotonic() > deadline:
                        raise TimeoutError
                return response.status, bytes(body)
        finally:
            connection.close()
