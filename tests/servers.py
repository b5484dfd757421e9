"""Servers on loopback, for HTTP and for S3, that record what they are asked."""

import http.server
import logging
import os
import re
import threading
import time
from collections import Counter
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple


class Request(NamedTuple):
    method: str
    path: str
    span: str | None
    is_signed: bool


class Served:
    """A folder on a server. ``fault`` may name what goes wrong with a request."""

    def __init__(self, folder):
        self.folder = Path(folder)
        self.url = ""
        self.requests = []
        self.delay = 0.0
        self.has_ranges = True
        self.fault = lambda request: None
        self.waiting = self.most_at_once = 0

    def publish(self):
        """Bring the server up to date with the folder."""

    def fetched(self, pattern=r"/v[xy]/(c/)?\d"):
        """Count the downloads since the last call, by path and range."""
        requests, self.requests = self.requests, []
        wanted = (r for r in requests if r.method == "GET" and re.search(pattern, r.path))
        return Counter((request.path, request.span) for request in wanted)


class _Handler(http.server.SimpleHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    counting = threading.Lock()

    def log_message(self, *_):
        pass

    def handle(self):
        with suppress(ConnectionError):  # The client gave up, or was killed.
            super().handle()

    def do_GET(self):
        served = self.server.served
        request = Request(self.command, self.path, self.headers["Range"], False)
        with self.counting:
            served.requests.append(request)
            fault = served.fault(request)
            served.waiting += 1
            served.most_at_once = max(served.most_at_once, served.waiting)
        time.sleep(1 if fault == "silence" else served.delay)
        with self.counting:
            served.waiting -= 1
        path = self.translate_path(self.path)
        if isinstance(fault, int):
            self._begin(fault, {"Content-Length": 0})
        elif fault in ("silence", "hang up"):
            self.close_connection = True
        elif os.path.isdir(path):
            (super().do_GET if self.command == "GET" else super().do_HEAD)()
        elif not os.path.exists(path):
            self._begin(404, {"Content-Length": 0})
        else:
            self._send(Path(path), request.span if served.has_ranges else None, fault)

    do_HEAD = do_GET

    def _send(self, file, span, fault):
        content = file.read_bytes()
        headers = {"ETag": f'"{file.stat().st_mtime_ns}"'}
        if span:
            first, last = span.removeprefix("bytes=").split("-")
            size = len(content)
            start, end = (int(first), int(last or size) + 1) if first else (size - int(last), size)
            content = content[start:end]
            headers["Content-Range"] = f"bytes {start}-{start + len(content) - 1}/{size}"
        half = content[: len(content) // 2]
        if fault == "no length":
            self._begin(200, {"Connection": "close"})
        else:
            length = len(half if fault == "half a file" else content)
            self._begin(206 if span else 200, headers | {"Content-Length": length})
        if self.command == "GET":
            self.wfile.write(half if fault in ("cut short", "half a file") else content)
        self.close_connection |= fault == "cut short"

    def _begin(self, status, headers):
        self.send_response(status)
        for name, value in headers.items():
            self.send_header(name, str(value))
        self.end_headers()


class _Server(http.server.ThreadingHTTPServer):
    request_queue_size = 256


@contextmanager
def _running(server):
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    try:
        yield f"http://127.0.0.1:{server.server_port}"
    finally:
        server.shutdown()
        server.server_close()


@contextmanager
def over_http(folder):
    server = _Server(("127.0.0.1", 0), lambda *given: _Handler(*given, directory=folder))
    server.served = served = Served(folder)
    with _running(server) as served.url:
        yield served


@contextmanager
def over_s3(folder, bucket):
    """Serve a folder as a bucket of moto's, whose address is the attribute ``endpoint``."""
    from moto.moto_server.werkzeug_app import create_backend_app
    from moto.s3.models import get_canned_acl, s3_backends
    from werkzeug.serving import make_server

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    served = Served(folder)
    application = create_backend_app("s3")
    backend = s3_backends["123456789012"]["aws"]
    backend.create_bucket(bucket, "us-east-1")
    backend.put_bucket_acl(bucket, get_canned_acl("public-read"))

    def publish(access="public-read"):
        for file in filter(Path.is_file, served.folder.rglob("*")):
            key = backend.put_object(bucket, file.relative_to(folder).as_posix(), file.read_bytes())
            key.set_acl(get_canned_acl(access))

    def recorded(facts, respond):
        path = facts["PATH_INFO"].removeprefix(f"/{bucket}")
        is_signed = "HTTP_AUTHORIZATION" in facts
        served.requests.append(
            Request(facts["REQUEST_METHOD"], path, facts.get("HTTP_RANGE"), is_signed)
        )
        return application(facts, respond)

    served.publish = publish
    served.url = f"s3://{bucket}"
    with _running(make_server("127.0.0.1", 0, recorded, threaded=True)) as served.endpoint:
        try:
            yield served
        finally:
            backend.reset()
