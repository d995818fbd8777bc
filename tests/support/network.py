"""A TCP address before a PostgreSQL server, on which a test can do what networks do."""

import socket
import threading
from contextlib import suppress

import sqlalchemy


class Address:
    """Each new connection goes to the server at `target`, which may be changed."""

    def __init__(self, target):
        self.target = target
        # If set, it is called with what a client sends, and says whether that is to be passed on.
        self.inspect = None
        self._links = []
        self._silent = set()
        self._listener = socket.create_server(("127.0.0.1", 0))
        place = {"host": "127.0.0.1", "port": self._listener.getsockname()[1]}
        url = sqlalchemy.make_url(target).difference_update_query(["host"]).set(**place)
        self.url = url.render_as_string()
        threading.Thread(target=self._accept, daemon=True).start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()
        self.cut()

    def cut(self):
        """Close every connection, as a server that stops does."""
        while self._links:
            for end in self._links.pop():
                with suppress(OSError):
                    end.shutdown(socket.SHUT_RDWR)
                end.close()

    def forget(self):
        """Pass nothing more on for the present connections, and tell neither end."""
        self._silent.update(client for client, _ in self._links)

    def _accept(self):
        with suppress(OSError):
            while True:
                client, server = self._listener.accept()[0], socket.socket(socket.AF_UNIX)
                server.connect(f"{sqlalchemy.make_url(self.target).query['host']}/.s.PGSQL.5432")
                self._links.append((client, server))
                for work in (self._to_server, self._to_client):
                    threading.Thread(target=work, args=(client, server), daemon=True).start()

    def _to_server(self, client, server):
        with suppress(OSError):
            while data := client.recv(65536):
                if client in self._silent:
                    continue
                if self.inspect is None or self.inspect(data, client, server):
                    server.sendall(data)
                else:
                    return
            server.shutdown(socket.SHUT_RDWR)

    def _to_client(self, client, server):
        with suppress(OSError):
            while data := server.recv(65536):
                client.sendall(data)
            client.shutdown(socket.SHUT_RDWR)
