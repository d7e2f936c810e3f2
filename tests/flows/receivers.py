"""Where the tests' notifications go: a webhook and a mail server, both on loopback."""

import base64
import email
import email.policy
import json
import ssl
import subprocess
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer
from socketserver import StreamRequestHandler, TCPServer
from types import SimpleNamespace


@contextmanager
def _serving(server):
    with server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        yield server.server_address[1]
        server.shutdown()


@contextmanager
def webhook_server():
    """While `status` is not 200, it refuses what it is sent."""
    hook = SimpleNamespace(received=[], status=200)

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            message = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            if hook.status == 200:
                hook.received.append(message)
            self.send_response(hook.status)
            self.end_headers()

        def log_message(self, *_):
            pass

    with _serving(HTTPServer(("127.0.0.1", 0), Handler)) as port:
        hook.url = f"json://127.0.0.1:{port}"
        yield hook


@contextmanager
def mail_server(folder):
    """An SMTP server that offers a login only after STARTTLS. Clients must trust its `certificate`."""
    certificate = folder / "certificate.pem"
    key = folder / "key.pem"
    command = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -subj /CN=localhost"
    names = ["-addext", "subjectAltName=IP:127.0.0.1,DNS:localhost"]
    subprocess.run([*command.split(), *names, "-keyout", key, "-out", certificate], check=True, capture_output=True)
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(certificate, key)
    mailbox = SimpleNamespace(certificate=certificate, logins=[], mails=[])

    class Handler(StreamRequestHandler):
        def reply(self, text):
            self.wfile.write(f"{text}\r\n".encode())

        def handle(self):
            self.reply("220 localhost")
            extension = "STARTTLS"
            while words := self.rfile.readline().decode().split():
                verb = words[0].upper()
                if verb == "EHLO":
                    self.reply(f"250-localhost\r\n250 {extension}")
                elif verb == "STARTTLS":
                    self.reply("220 ready")
                    self.request = tls.wrap_socket(self.request, server_side=True)
                    self.setup()
                    extension = "AUTH PLAIN"
                elif verb == "AUTH":
                    mailbox.logins.append(tuple(base64.b64decode(words[2]).decode().split("\0")[1:]))
                    self.reply("235 accepted")
                elif verb == "DATA":
                    self.reply("354 go on")
                    content = b"".join(iter(self.rfile.readline, b".\r\n"))
                    mailbox.mails.append(email.message_from_bytes(content, policy=email.policy.default))
                    self.reply("250 queued")
                else:
                    self.reply("221 bye" if verb == "QUIT" else "250 ok")
            self.request.close()

    with _serving(TCPServer(("127.0.0.1", 0), Handler)) as port:
        mailbox.port = port
        yield mailbox
