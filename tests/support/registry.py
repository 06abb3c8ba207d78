"""A local server that speaks the reading half of Confluent's Schema Registry protocol."""

import base64
import io
import json
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from urllib.parse import unquote, urlsplit

import fastavro

PUMP = {
    "type": "record",
    "name": "Pump",
    "fields": [
        {"name": "device", "type": "string"},
        {"name": "ts", "type": {"type": "long", "logicalType": "timestamp-millis"}},
        {"name": "temp", "type": ["null", "double"]},
        {"name": "rpm", "type": "int"},
    ],
}


def framed(schema_id: int, schema, datum) -> bytes:
    body = io.BytesIO()
    fastavro.schemaless_writer(body, schema, datum)
    return b"\0" + schema_id.to_bytes(4) + body.getvalue()


class Registry:
    """Can be stopped, and started again on the same port."""

    def __init__(self, login: str | None = None) -> None:
        self.answers: dict[str, dict] = {}
        self.requests: list[str] = []
        self.status: int | None = None  # Answers every request with this instead.
        self._login, self._port, self._server = login, 0, None

    @property
    def url(self) -> str:
        return f"http://127.0.0.1:{self._port}"

    def register(self, subject: str, schema, references: tuple[str, ...] = ()) -> int:
        schema_id = len(self.answers) // 2 + 1
        links = [{"name": name, "subject": name, "version": 1} for name in references]
        answer = {"schema": json.dumps(schema), **({"references": links} if links else {})}
        self.answers[f"/schemas/ids/{schema_id}"] = answer
        self.answers[f"/subjects/{subject}/versions/1"] = {"id": schema_id, **answer}
        return schema_id

    def answer(self, path: str, authorization: str | None) -> tuple[int, dict]:
        self.requests.append(path)
        if self.status:
            return self.status, {"error_code": self.status, "message": "No"}
        if (
            self._login
            and authorization != f"Basic {base64.b64encode(self._login.encode()).decode()}"
        ):
            return 401, {"error_code": 401, "message": "Unauthorized"}
        if path in self.answers:
            return 200, self.answers[path]
        code = 40403 if path.startswith("/schemas/ids/") else 404
        return 404, {"error_code": code, "message": "Not found"}

    def start(self) -> None:
        registry = self

        class Handler(BaseHTTPRequestHandler):
            def do_GET(self):
                path = unquote(urlsplit(self.path).path)
                status, answer = registry.answer(path, self.headers["Authorization"])
                self.send_response(status)
                self.send_header("Content-Type", "application/vnd.schemaregistry.v1+json")
                self.end_headers()
                self.wfile.write(json.dumps(answer).encode())

            def log_message(self, *arguments):
                pass

        self._server = HTTPServer(("127.0.0.1", self._port), Handler)
        self._port = self._server.server_port
        threading.Thread(target=self._server.serve_forever, args=(0.01,), daemon=True).start()

    def stop(self) -> None:
        if self._server:
            self._server.shutdown()
            self._server.server_close()
            self._server = None

    def __enter__(self) -> "Registry":
        self.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self.stop()
