"""A receiver of webhooks on loopback, which checks each with the specification's own library."""

import base64
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from standardwebhooks import Webhook

SECRET = "whsec_" + base64.b64encode(bytes(range(32))).decode()


class Receiver:
    """Answers with each of `statuses` in turn, and then with 204."""

    def __init__(self):
        self.statuses = []
        self.attempts = []
        self.taken = []
        receiver = self

        class Handler(BaseHTTPRequestHandler):
            def do_POST(self):
                body = self.rfile.read(int(self.headers["content-length"]))
                event = Webhook(SECRET).verify(body, dict(self.headers))
                status = receiver.statuses.pop(0) if receiver.statuses else 204
                receiver.attempts.append(self.headers["webhook-id"])
                if status == 204:
                    receiver.taken.append(event)
                self.send_response(status)
                self.send_header("location", "/elsewhere")
                self.send_header("content-length", "0")
                self.end_headers()

            def do_GET(self):
                self.send_response(200)
                self.end_headers()

            def log_message(self, *_):
                pass

        self._server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self._server.server_port}/hooks/private-path"

    def __enter__(self):
        threading.Thread(target=self._server.serve_forever, args=[0.01]).start()
        return self

    def __exit__(self, *_):
        self._server.shutdown()
        self._server.server_close()

    def of_kind(self, kind, thread=None):
        found = [event["data"] for event in self.taken if event["type"] == f"mnemo.{kind}"]
        return [data for data in found if thread in (None, data["thread"])]
